"""A YAML parameter file as blocks of dotted keys that remember their lines."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ruamel.yaml import YAML, YAMLError, events

from kf_estimator.files import InputError, read_text, require_legible
from kf_estimator.startup import command_line

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 512 * 1024, 16, 100_000
PARAMETERS = "ros__parameters"

_INTEGER = re.compile(r"[-+]?\d{1,30}")
_FLOAT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_WORDS_FOR_FLOATS = {".inf": math.inf, "-.inf": -math.inf, ".nan": math.nan}
# ROS's parser follows YAML 1.1, in which these are booleans too.
ROS_BOOLEANS = {"y": True, "yes": True, "on": True, "n": False, "no": False, "off": False}


@dataclass
class Block:
    """The parameters of one node, or of all that a wildcard matches."""

    name: str
    values: dict[str, object] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)


@dataclass
class Document:
    path: Path
    text: str
    blocks: list[Block] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    ros_objections: list[str] = field(default_factory=list)
    """Why ROS's own parser would refuse the file."""
    overridden_lines: list[int] = field(default_factory=list)
    """Lines of single values that a later line gives again."""


class _Mapping(dict[str, object]):
    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}


def plain_scalar(text: str) -> object:
    """Read an unquoted value as YAML 1.2 does, so that `1e-9` is a number and `y` is not true."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return {**_WORDS, **_WORDS_FOR_FLOATS}.get(text.lower(), text)


class _Builder:
    """Builds values from the parser's events, so that limits hold before any work is done."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._events: Iterator[events.Event] = iter(
            YAML(typ="safe", pure=True).parse(document.text)
        )
        self._anchors: dict[str, tuple[object, int, int]] = {}
        self._count = self._deepest = 0

    def _fail(self, event: events.Event, problem: str) -> InputError:
        return InputError(f"{self._document.path}:{event.start_mark.line + 1}: {problem}")

    def _object(self, event: events.Event, problem: str) -> None:
        self._document.ros_objections.append(f"line {event.start_mark.line + 1}: {problem}")

    def _text(self, event: events.ScalarEvent) -> str:
        require_legible(event.value, f"{self._document.path}:{event.start_mark.line + 1}")
        return str(event.value)

    def build(self) -> object:
        roots: list[object] = []
        for event in self._events:
            if isinstance(event, events.DocumentStartEvent):
                root = self._value(next(self._events), 0)
                if root is not None and roots:
                    raise self._fail(event, "a second YAML document starts here; join the two")
                roots += [] if root is None else [root]
        return roots[0] if roots else None

    def _value(self, event: events.Event, depth: int) -> object:
        count, outer_deepest, self._deepest = self._count, self._deepest, depth
        self._count += 1
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fail(event, f"*{event.anchor} names no finished anchor")
            value, size, height = self._anchors[event.anchor]
            self._count, self._deepest = self._count + size, depth + height
            self._object(event, "it has an alias")
        if self._deepest > MAX_DEPTH or self._count > MAX_VALUES:
            raise self._fail(event, f"this is over {MAX_DEPTH} levels or {MAX_VALUES} values")
        if isinstance(event, events.ScalarEvent):
            text = self._text(event)
            value = text if event.style else plain_scalar(text)
        elif isinstance(event, events.SequenceStartEvent):
            value = self._sequence(event, depth)
        elif isinstance(event, events.MappingStartEvent):
            value = self._mapping(depth)
        if isinstance(event, events.ScalarEvent | events.CollectionStartEvent) and event.anchor:
            self._anchors[event.anchor] = value, self._count - count, self._deepest - depth
        self._deepest = max(self._deepest, outer_deepest)
        return value

    def _sequence(self, start: events.Event, depth: int) -> list[object]:
        items, kinds = [], set()
        while not isinstance(event := next(self._events), events.SequenceEndEvent):
            items.append(self._value(event, depth + 1))
            word = event.value if isinstance(event, events.ScalarEvent) and not event.style else ""
            kinds.add(bool if word.lower() in ROS_BOOLEANS else type(items[-1]))
        if len(kinds) > 1:
            self._object(start, f"a list mixes {' and '.join(sorted(k.__name__ for k in kinds))}")
        return items

    def _mapping(self, depth: int) -> _Mapping:
        mapping, merged = _Mapping(), _Mapping()
        while not isinstance(event := next(self._events), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self._fail(event, "a key must be a plain word")
            key, value = self._text(event), self._value(next(self._events), depth + 1)
            if key == "<<" and isinstance(value, _Mapping):
                merged = value
                continue
            if value is None:
                self._object(event, f"{key} has no value")
            if key in mapping and mapping[key] != value:
                if not isinstance(mapping[key], list | dict):
                    self._document.overridden_lines.append(mapping.lines[key])
                if isinstance(value, _Mapping) and isinstance(earlier := mapping[key], _Mapping):
                    value = _joined(earlier, value)
                self._document.warnings.append(
                    f"{self._document.path}:{event.start_mark.line + 1}: {key} is also given on"
                    f" line {mapping.lines[key]}; where they differ, this one counts"
                )
            mapping[key], mapping.lines[key] = value, event.start_mark.line + 1
        return _joined(merged, mapping) if merged else mapping


def _joined(first: _Mapping, second: _Mapping) -> _Mapping:
    joined = _Mapping()
    joined.update(first)
    joined.lines = {**first.lines, **second.lines}
    for key, value in second.items():
        if isinstance(value, _Mapping) and isinstance(earlier := first.get(key), _Mapping):
            value = _joined(earlier, value)
        joined[key] = value
    return joined


def _build(document: Document) -> object:
    try:
        return _Builder(document).build()
    except YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        line = f":{mark.line + 1}" if mark else ""
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(problem) else ""
        if "\xa0" in document.text:
            hint += "; replace the file's no-break spaces with plain ones"
        reason = problem or str(error).splitlines()[0]
        raise InputError(f"{document.path}{line}: this is not valid YAML: {reason}{hint}") from None


def parse_value(text: str, origin: str) -> object:
    return _build(Document(Path(origin), text))


def read_document(path: Path) -> Document:
    return parse_document(path, read_text(path, MAX_BYTES))


def parse_document(path: Path, text: str) -> Document:
    document = Document(path, text)
    root = _build(document)
    if not isinstance(root, _Mapping):
        raise InputError(f"{path}: it holds no parameters; `{command_line('init')}` drafts a file")
    _find_blocks(document, root, "")
    if not document.blocks:  # ROS 1's layout: the keys alone, or under the node's name
        named = {name: value for name, value in root.items() if isinstance(value, _Mapping)}
        is_named = "sensors" not in root and len(named) == len(root)
        for name, mapping in named.items() if is_named else [("/**", root)]:
            document.blocks.append(_flattened(Block(name), mapping, ""))
        document.ros_objections.append(f"it has no {PARAMETERS} key")
    return document


def _find_blocks(document: Document, mapping: _Mapping, name: str) -> None:
    for key, value in mapping.items():
        if key == PARAMETERS and isinstance(value, _Mapping):
            document.blocks.append(_flattened(Block(name or "/**"), value, ""))
        elif isinstance(value, _Mapping):
            _find_blocks(document, value, f"{name.rstrip('/')}/{key.lstrip('/')}" if name else key)
        elif PARAMETERS in mapping:
            line = mapping.lines[key]
            raise InputError(f"{document.path}:{line}: {key} must be indented under {PARAMETERS}")


def _flattened(block: Block, mapping: _Mapping, prefix: str) -> Block:
    for key, value in mapping.items():
        block.lines[prefix + key] = mapping.lines[key]
        if isinstance(value, _Mapping):
            _flattened(block, value, f"{prefix}{key}.")
        else:
            block.values[prefix + key] = value
    return block
