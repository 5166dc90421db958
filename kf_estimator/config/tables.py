"""Small tables of numbers as spreadsheets save them: landmarks and truth trajectories."""

from __future__ import annotations

import csv
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.files import InputError, read_text, require_legible

_LANDMARK_BYTES, _TRUTH_BYTES = 16 * 2**20, 512 * 2**20
_NAME_COLUMNS = ("id", "name", "frame", "frame_id")
_METRES = re.compile(r"[(\[]?(m|met(re|er)s?)[)\]]?", re.IGNORECASE)
_OTHER_LENGTH = re.compile(r"[(\[]?([cdkm]m|ft|feet|in|inch(es)?|deg\w*|°)[)\]]?", re.IGNORECASE)
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum(me)?|gesamt|average|mean|Σ):?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")


def _rows(path: Path, most_bytes: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells, passing over comments and empty lines."""
    numbered = enumerate(read_text(path, most_bytes).split("\n"), start=1)
    lines = [
        (n, text)
        for n, text in numbered
        if text.strip(' ,;\t"\x1a') and not text.startswith(("#", "sep="))
    ]
    sample = "".join(text for _, text in lines[:20])
    has_spaces = " " in sample and all(len(text.split()) > 2 for _, text in lines[:20])
    delimiter = next((mark for mark in ";\t|" if sample.count(mark) >= len(lines[:20])), "")
    if not delimiter and (not has_spaces or ", " in sample or " ," in sample or '",' in sample):
        delimiter = ","
    for number, text in lines:
        try:
            cells = (
                next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
                if delimiter
                else text.split()
            )
        except csv.Error as error:
            raise InputError(f"{path}:{number}: {error}") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _number(cell: str, where: str) -> float:
    require_legible(cell, where)
    text = cell.replace("\u2212", "-")
    try:
        value = float(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: {cell!r} is not a number; write it as 12.5, without a unit")
    return value


def read_landmarks(
    path: Path, warn: Callable[[str], object] = warnings.warn
) -> dict[str, tuple[float, ...]]:
    """Read columns id, x, y and optionally z, in any order."""
    landmarks: dict[str, tuple[float, ...]] = {}
    columns: list[int] = []
    width = 0
    for line, cells in _rows(path, _LANDMARK_BYTES):
        where, titles = f"{path}:{line}", [re.sub(r"\s*[(\[]m[)\]]$", "", c.lower()) for c in cells]
        name_titles = [title for title in _NAME_COLUMNS if title in titles]
        if name_titles and "x" in titles and "y" in titles:
            columns = [titles.index(t) for t in (name_titles[0], "x", "y", "z") if t in titles]
            width = len(cells)
        elif columns:
            if not max(columns[:3]) < len(cells) <= width:
                raise InputError(f"{where}: it has {len(cells)} cells, and the header has {width}")
            name, *place = (cells[column] for column in columns if column < len(cells))
            if not landmarks and _is_units(place, where):
                continue
            if _TOTAL.fullmatch(name):
                warn(f"{where}: {name!r} is taken for a spreadsheet's totals, and left out")
                continue
            require_legible(name, where)
            position = tuple(_number(cell, where) for cell in place)
            if not name or landmarks.setdefault(name.lstrip("/"), position) != position:
                raise InputError(f"{where}: the id {name!r} is empty or already has another place")
    if not landmarks:
        raise InputError(f"{path}: it needs a header line `id,x,y,z` and a line for each landmark")
    *others, last = (place[:2] for place in landmarks.values())
    # Two others are not enough: a rectangle's far corner is the sum of its neighbours.
    if np.count_nonzero(others) > 2 * 2 and np.allclose(np.sum(others, axis=0), last, rtol=1e-6):
        warn(f"{path}: its last row is the sum of the others; remove it, if it is no landmark")
    return landmarks


def _is_units(cells: Sequence[str], where: str) -> bool:
    if unit := next(filter(_OTHER_LENGTH.fullmatch, cells), None):
        raise InputError(f"{where}: its unit is {unit}; give the places in metres")
    return all(cell == "-" or _METRES.fullmatch(cell) for cell in cells)


def read_tum(path: Path) -> Array:
    """Read lines of `seconds x y z qx qy qz qw`, in the order of time."""
    rows: list[list[float]] = []
    for line, cells in _rows(path, _TRUTH_BYTES):
        if not rows and cells[0].strip("([").rstrip(")]").isidentifier():  # titles, or their units
            continue
        if len(cells) != 8:
            raise InputError(
                f"{path}:{line}: expected 8 numbers (t x y z qx qy qz qw), not {len(cells)}"
            )
        rows.append([_number(cell, f"{path}:{line}") for cell in cells])
        if len(rows) > 1 and rows[-1][0] < rows[-2][0]:
            raise InputError(f"{path}:{line}: time runs backwards here; sort the file")
    if len(rows) < 2:
        raise InputError(f"{path}: it needs at least two poses")
    return np.array(rows)
