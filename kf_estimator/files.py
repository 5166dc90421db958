"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path


class InputError(ValueError):
    """A file or an argument cannot be used. The message names it, and the remedy."""


def read_text(path: Path, most_bytes: int) -> str:
    """Return a file's text with plain newlines, from UTF-8, UTF-16 or UTF-32.

    A byte of another encoding does no harm in a comment. Pass what counts to `require_legible`.
    """
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: it is over {most_bytes // 1024} kB; is it the right file?")
    text = data.decode(_encoding(data), errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def require_legible(text: str, where: str) -> None:
    if "\ufffd" in text:
        raise InputError(f"{where}: this is not UTF-8 or UTF-16 text; save it as UTF-8")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "UTF-16"
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "UTF-16-BE" if data[0] == 0 else "UTF-16-LE"
    return "UTF-8"


def check_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace or enter an input."""
    target = path.resolve()
    for source in filter(None, inputs):
        is_same = source.exists() and target.exists() and source.samefile(target)
        if is_same or source.resolve() == target:
            raise InputError(f"{path}: it is also an input or another output; choose another name")
        is_part = target.suffix in (".mcap", ".db3") or target.name == "metadata.yaml"
        if is_part and source.resolve() == target.parent:
            raise InputError(f"{path}: it would become a part of that bag; write it elsewhere")
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: it is not a plain file; name a file")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: the folder {target.parent} is missing or cannot be written")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block completes."""
    target = path.resolve()
    folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    try:
        yield folder / target.name
        with (folder / target.name).open("rb") as written:
            os.fsync(written.fileno())
        os.replace(folder / target.name, target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def unused_name(path: Path, ending: str) -> Path:
    """Return PATH.ending or, if that is taken, the same with the first free number."""
    names = (path.with_name(f"{path.name}.{ending}{n or ''}") for n in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


def write_keeping_old(path: Path, text: str) -> Path | None:
    """As `write_text`. Return where a file that was there, and differs, is now kept."""
    kept = None
    if path.is_file() and path.read_bytes() != text.encode():
        kept = unused_name(path, "old")
        with replacing(kept) as temporary:
            shutil.copy2(path, temporary)
    write_text(path, text)
    return kept
