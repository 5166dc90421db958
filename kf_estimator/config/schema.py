"""Dotted keys and loose values to typed settings, and back, by reading the settings' classes."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
import re
import types
import typing
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from kf_estimator.config.document import PARAMETERS, ROS_BOOLEANS, plain_scalar
from kf_estimator.fusion.sensors import KINDS
from kf_estimator.fusion.settings import OTHERS, ConfigError, PerField, Rules, Settings, suggest

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

AnySettings = TypeVar("AnySettings")
Scalar = TypeVar("Scalar", str, bool, int, float)
Tree = dict[str, object]

_NAME = re.compile(r"[^\s.]+")


class Parameter(NamedTuple):
    key: str
    value: object
    description: str
    is_live: bool


@functools.cache
def hints(kind: type) -> dict[str, object]:
    return typing.get_type_hints(kind)


def flatten(values: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    flat = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        flat.update(flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value})
    return flat


def overridden(values: Mapping[str, object], changes: Mapping[str, object]) -> dict[str, object]:
    """Apply changes to dotted keys; setting a key removes the keys below it."""
    prefixes = tuple(f"{key}." for key in changes)
    return {key: v for key, v in values.items() if not key.startswith(prefixes)} | flatten(changes)


def branch(tree: Tree, *path: str) -> Tree:
    """Return the keys below a path, made if need be. A number there is for the `others`."""
    for step in path:
        found = tree.setdefault(step, {})
        below: Tree = found if isinstance(found, dict) else {OTHERS: found}
        tree[step] = below
        tree = below
    return tree


def nest(flat: Mapping[str, object]) -> Tree:
    """A number that also has keys below it becomes the number for the `others`."""
    tree: Tree = {}
    for key, value in flat.items():
        *path, last = key.split(".")
        parent = branch(tree, *path)
        if isinstance(below := parent.get(last), dict):
            below[OTHERS] = value
        else:
            parent[last] = value
    return tree


def build(kind: type[AnySettings], flat: Mapping[str, object]) -> AnySettings:
    """Return settings from dotted keys. A key without a value keeps its default."""
    for key in (key for key, value in flat.items() if value is None):
        _require_known(kind, key)
    return _build_class(kind, nest({k: v for k, v in flat.items() if v is not None}), "")


def _require_known(kind: object, key: str) -> None:
    """YAML reads `{noise:5}` and the end of `{noise: 1,5}` as keys without a value."""
    for step in key.split("."):
        if ":" in step or (step.isdigit() and "landmarks." not in key):
            hint = "put a space after a colon, a point in a number, and brackets around a list"
            raise ConfigError(key, f"it has no value; {hint}")
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            if step not in hints(kind):
                raise ConfigError(key, f"there is no such key; {suggest(step, hints(kind))}")
            kind = hints(kind)[step]
        elif typing.get_origin(kind) is Mapping:
            kind = typing.get_args(kind)[1]


def _convert(kind: object, value: object, key: str, rules: Rules) -> object:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind == PerField:
        if not isinstance(value, dict):
            return _convert(float, value, key, rules)
        return _convert(Mapping[str, float], value, key, rules)
    if kind == int | float:  # as it is written
        number = _convert(float, value, key, rules)
        assert isinstance(number, float)
        return int(number) if re.fullmatch(r"[-+]?\d+", str(value).strip()) else number
    if origin in (types.UnionType, typing.Union):
        return _convert(arguments[0], value, key, rules)
    if dataclasses.is_dataclass(kind) or origin is Mapping:
        if not isinstance(value, dict):
            raise ConfigError(key, "it takes keys below it, not a value")
        if origin is None:
            return _build_class(cast(type, kind), value, f"{key}.")
        for name in value:
            if not _NAME.fullmatch(name):
                raise ConfigError(f"{key}.{name}", "a name cannot be empty or hold spaces")
        return {n: _convert(arguments[1], v, f"{key}.{n}", rules) for n, v in value.items()}
    if isinstance(value, dict):
        raise ConfigError(key, "it takes a value, not keys below it")
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        if items and len(items) not in rules.get("sizes", [len(items)]):
            sizes = " or ".join(map(str, rules["sizes"]))
            raise ConfigError(key, f"it takes {sizes} numbers, not {len(items)}")
        return tuple(_convert(arguments[0], item, key, rules) for item in items)
    if kind is str:
        return _chosen(scalar(str, value, key), key, rules)
    return _within_limits(scalar(cast(type[float], kind), value, key), key, rules)


def _build_class(kind: type[AnySettings], tree: Tree, prefix: str) -> AnySettings:
    assert dataclasses.is_dataclass(kind)
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for name in tree:
        if name not in fields:
            known = [*fields, *[PARAMETERS] * (not prefix)]
            raise ConfigError(prefix + name, f"there is no such key; {suggest(name, known)}")
    rules = {name: cast(Rules, field.metadata) for name, field in fields.items()}
    if "type" in fields and "type" not in tree:
        hint = suggest("", KINDS)
        raise ConfigError(prefix + "type", f"it is missing, or the sensor is misspelt; {hint}")
    if "type" in fields and ":" not in str(tree["type"]):
        rules["type"] = Rules(choices=KINDS)
    return kind(**{n: _convert(hints(kind)[n], v, prefix + n, rules[n]) for n, v in tree.items()})


def scalar(kind: type[Scalar], value: object, key: str) -> Scalar:
    """Read a value as a type, accepting what plainly means one: 30 for 30.0, "1e-9", yes."""
    if isinstance(value, str) and kind is not str:
        word = value.strip()
        value = ROS_BOOLEANS.get(word.lower(), plain_scalar(word)) if word else value
    if isinstance(value, str | bool):
        if isinstance(value, kind) and kind is not int:
            return kind(value)
    elif isinstance(value, numbers.Real) and math.isfinite(number := cast(float, value)):
        is_exact = isinstance(number, int) if kind is str else kind(number) == number
        if is_exact:
            return kind(number)
    wanted = {str: "text", bool: "true or false", int: "a whole number", float: "a finite number"}
    hint = "; write the decimal mark as a point" if re.fullmatch(r"-?\d+,\d+", str(value)) else ""
    raise ConfigError(key, f"it takes {wanted[kind]}, not {value!r}{hint}")


def _chosen(word: str, key: str, rules: Rules) -> str:
    choices = rules.get("choices", [word])
    if word not in choices and word.lower() not in choices:
        raise ConfigError(key, f"it cannot be {word!r}; {suggest(word, choices)}")
    return word if word in choices else word.lower()


def _within_limits(value: float, key: str, rules: Rules) -> float:
    if "above" in rules and not value > rules["above"]:
        raise ConfigError(key, f"it must be above {rules['above']:g}, not {value:g}")
    if "least" in rules and value < rules["least"]:
        raise ConfigError(key, f"it must be at least {rules['least']:g}, not {value:g}")
    if "most" in rules and value > rules["most"]:
        raise ConfigError(key, f"it must be at most {rules['most']:g}, not {value:g}")
    return value


def parameters(settings: DataclassInstance, prefix: str = "") -> Iterator[Parameter]:
    """List every key with its present value, which is None if it is unset."""
    for field in dataclasses.fields(settings):
        key, value = prefix + field.name, getattr(settings, field.name)
        about = field.metadata["description"], bool(field.metadata.get("live"))
        if not isinstance(value, Mapping):
            is_empty = value == ()
            yield Parameter(
                key,
                None if is_empty else list(value) if isinstance(value, tuple) else value,
                *about,
            )
            continue
        for name, each in flatten(value, f"{key}.").items():
            if dataclasses.is_dataclass(each) and not isinstance(each, type):
                yield from parameters(each, f"{name}.")
            else:
                yield Parameter(name, list(each) if isinstance(each, tuple) else each, *about)


def with_changes(settings: Settings, changes: Mapping[str, object]) -> Settings:
    """Return the settings with other values for some dotted keys."""
    # Landmarks from a file may have names that are no keys, so they are passed by.
    present = parameters(dataclasses.replace(settings, landmarks={}))
    changed = build(Settings, {each.key: each.value for each in present} | dict(changes))
    return dataclasses.replace(changed, landmarks={**settings.landmarks, **changed.landmarks})
