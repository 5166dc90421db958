"""A file's comment lines, held by the key that they stand above while the file is rewritten.

The YAML editor ties a comment to the key before it, so a key added there would land below the
comment of whatever follows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

DRAFTED = "As drafted:"
"""Starts the last lines of a comment, which give reasons for values that `tune` may change."""

KeyPath = tuple[str, ...]
Load = Callable[[str], object]


def _keys(mapping: object, path: KeyPath = ()) -> Iterator[tuple[int, int, KeyPath]]:
    for key, place in (getattr(getattr(mapping, "lc", None), "data", None) or {}).items():
        if isinstance(mapping, dict) and key in mapping:
            yield place[0], place[1], (*path, str(key))
            yield from _keys(mapping[key], (*path, str(key)))


def _keys_by_line(text: str, load: Load) -> dict[int, KeyPath]:
    lines, found = text.split("\n"), dict[int, KeyPath]()
    for number, column, path in _keys(load(text)):
        if not lines[number][:column].strip():
            found.setdefault(number, path)
    return found


def lift(text: str, load: Load) -> tuple[str, dict[KeyPath, list[str]]]:
    """Return the text without the comments and blank lines above its keys, and those by key.

    The ones at the end of the file have the empty path.
    """
    keys, kept, lifted, waiting = _keys_by_line(text, load), [], {}, list[str]()
    for number, line in enumerate(text.removesuffix("\n").split("\n")):
        if not line.strip() or line.lstrip().startswith("#"):
            waiting.append(line)
            continue
        if number in keys and keys[number] not in lifted:
            lifted[keys[number]], waiting = waiting, []
        kept += [*waiting, line]
        waiting = []
    return "\n".join(kept) + "\n", {**lifted, (): waiting}


def put_back(text: str, lifted: dict[KeyPath, list[str]], load: Load) -> str:
    starts = {path: number for number, _, path in reversed(list(_keys(load(text))))}
    lines = text.removesuffix("\n").split("\n")
    above: list[list[str]] = [[] for _ in range(len(lines) + 1)]
    for path, comment in lifted.items():
        above[starts.get(path, len(lines))] += comment
    return "\n".join(n for k, each in enumerate(above) for n in (*each, *lines[k : k + 1])) + "\n"


def without_drafted(comment: list[str]) -> list[str]:
    starts = (k for k, line in enumerate(comment) if line.lstrip("# ").startswith(DRAFTED))
    return comment[: next(starts, len(comment))]
