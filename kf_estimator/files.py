"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path


class InputError(ValueError):
    """A file or an argument cannot be used. The message names it, and the remedy."""


def read_text(path: Path, most_bytes: int) -> str:
    """Return a file's text with plain newlines, from UTF-8, UTF-16 or UTF-32."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: it is over {most_bytes // 1024} kB; is it the right file?")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: this is not {encoding} text; save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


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
