"""Putting new values into a user's own file, with its comments and layout kept."""

from __future__ import annotations

import dataclasses
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from kf_estimator.config import comments, loading
from kf_estimator.config.document import PARAMETERS, Document, parse_document
from kf_estimator.config.loading import Source
from kf_estimator.config.schema import with_changes
from kf_estimator.config.writing import spell
from kf_estimator.files import InputError
from kf_estimator.fusion.settings import OTHERS

_WIDEST_FLOW = 60
_DATED = "(before tuning)"


def with_values(
    document: Document, source: Source, values: Mapping[str, object], path: Path
) -> str:
    """Return the document's text with these dotted keys set in the source's block."""
    changes: dict[str, object] = dict(values)
    landmarks = str(source.block.values.get("landmarks_file") or "")
    folder, new_folder = document.path.resolve().parent, path.resolve().parent
    if landmarks and folder != new_folder and not Path(landmarks).expanduser().is_absolute():
        changes["landmarks_file"] = os.path.relpath(folder / landmarks, new_folder)
    if not changes:
        return document.text

    yaml = YAML()
    yaml.preserve_quotes = yaml.allow_duplicate_keys = True
    yaml.width = 120  # lines that grow a little stay whole; a matrix is still wrapped
    yaml.representer.add_representer(
        float,
        lambda representer, value: representer.represent_scalar(
            "tag:yaml.org,2002:float", spell(value)
        ),
    )
    try:
        bare, lifted = comments.lift(_without_overridden_keys(document), yaml.load)
        root = yaml.load(bare)
        block = _block_holding_sensors(root, source)
        yaml.indent(mapping=_indent(document.text), sequence=_indent(document.text) + 2, offset=2)
        for key, value in changes.items():
            _set(block, key.split("."), value)
        text = io.StringIO()
        yaml.dump(root, text, transform=lambda dumped: dumped.replace(", \n", ",\n"))
        written = comments.put_back(text.getvalue(), _still_true(lifted, values), yaml.load)
    except YAMLError as error:
        raise InputError(f"{document.path}: it cannot be rewritten: {error}") from None
    _verify(written, path, source, values)
    return written


def _still_true(
    lifted: dict[comments.KeyPath, list[str]], values: Mapping[str, object]
) -> dict[comments.KeyPath, list[str]]:
    """Drop what `init` wrote of values that have changed, and date a user's own figures."""
    kept = {}
    for path, comment in lifted.items():
        name = ".".join(path).rpartition(f"{PARAMETERS}.")[2]
        if any(f"{key}.".startswith(f"{name}.") for key in values):
            comment = comments.without_drafted(comment)
        if name in values and comment:
            comment = [*comment[:-1], _dated(comment[-1])]
        kept[path] = comment
    return kept


def _dated(comment: str) -> str:
    if not re.search(r"\d", comment) or _DATED in comment:
        return comment
    first, newline, rest = comment.partition("\n")
    return f"{first} {_DATED}{newline}{rest}" if first.strip() else comment


def _without_overridden_keys(document: Document) -> str:
    """The editor keeps the first of two equal keys, and ROS the last, so comment the first out."""
    lines = document.text.split("\n")
    for number in document.overridden_lines:
        lines[number - 1] = "# " + lines[number - 1]
    return "\n".join(lines)


def _indent(text: str) -> int:
    lines = (
        line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")
    )
    return next(filter(None, (len(line) - len(line.lstrip(" ")) for line in lines)), 2)


def _block_holding_sensors(root: CommentedMap, source: Source) -> CommentedMap:
    """Find the last block that applies to the source's node, since that one has the last word."""

    def blocks(mapping: CommentedMap, name: str) -> list[CommentedMap]:
        if PARAMETERS in mapping:
            applies = name == source.block.name or loading.matches(name or "/**", source.block.name)
            return [mapping[PARAMETERS]] if applies else []
        nested = (
            (str(key), value) for key, value in mapping.items() if isinstance(value, CommentedMap)
        )
        joined = (
            (f"{name.rstrip('/')}/{key.lstrip('/')}" if name else key, v) for key, v in nested
        )
        return [block for key, value in joined for block in blocks(value, key)]

    found = blocks(root, "")
    return found[-1] if found else root.get(source.block.name, root)


def _set(mapping: CommentedMap, steps: list[str], value: object) -> None:
    for end in range(len(steps), 0, -1):  # the file may spell several steps as one dotted key
        key = ".".join(steps[:end])
        if key in mapping:
            break
    if end == len(steps):
        if isinstance(value, list):
            value = CommentedSeq(value)
            value.fa.set_flow_style()
        mapping[key] = value
        if remark := mapping.ca.items.get(key, [None] * 3)[2]:
            remark.value = _dated(remark.value)
        return
    if not isinstance(mapping.get(key), dict):
        previous, mapping[key] = mapping.get(key), CommentedMap()
        if previous is not None:
            mapping[key][OTHERS] = previous
        if len(steps) - end == 1:
            mapping[key].fa.set_flow_style()
    _set(mapping[key], steps[end:], value)
    inner = mapping[key]
    if any(isinstance(each, dict) for each in inner.values()) and len(str(inner)) > _WIDEST_FLOW:
        inner.fa.set_block_style()


def _verify(text: str, path: Path, source: Source, values: Mapping[str, object]) -> None:
    """A layout that the editor misreads must not become a wrong file."""
    written = loading.merged(parse_document(path, text), source.block.name).settings()
    expected = with_changes(source.settings(), values)
    if dataclasses.replace(written, landmarks_file="") != dataclasses.replace(
        expected, landmarks_file=""
    ):
        listed = "\n".join(f"{key}: {spell(value)}" for key, value in values.items())
        raise InputError(
            f"{source.path}: its layout cannot be edited safely; set by hand:\n{listed}"
        )
