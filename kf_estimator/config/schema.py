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
from typing import Any, NamedTuple, TypeVar

from kf_estimator.config.document import PARAMETERS, ROS_BOOLEANS, plain_scalar
from kf_estimator.fusion.sensors import KINDS
from kf_estimator.fusion.settings import OTHERS, ConfigError, PerField, Settings, suggest

AnySettings = TypeVar("AnySettings")

_NAME = re.compile(r"[^\s.]+")


class Parameter(NamedTuple):
    key: str
    value: Any
    description: str
    is_live: bool


@functools.cache
def hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        flat.update(flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value})
    return flat


def overridden(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply changes to dotted keys; setting a key removes the keys below it."""
    prefixes = tuple(f"{key}." for key in changes)
    return {key: v for key, v in values.items() if not key.startswith(prefixes)} | flatten(changes)


def nest(flat: Mapping[str, Any]) -> dict[Any, Any]:
    """A number that also has keys below it becomes the number for the `others`."""
    tree: dict[Any, Any] = {}
    for key, value in flat.items():
        *path, last = key.split(".")
        branch = tree
        for step in path:
            if not isinstance(branch.setdefault(step, {}), dict):
                branch[step] = {OTHERS: branch[step]}
            branch = branch[step]
        if isinstance(branch.get(last), dict):
            branch[last][OTHERS] = value
        else:
            branch[last] = value
    return tree


def build(kind: type[AnySettings], flat: Mapping[str, Any]) -> AnySettings:
    """Return settings from dotted keys. A key without a value keeps its default."""
    for key in (key for key, value in flat.items() if value is None):
        _require_known(kind, key)
    return _convert(kind, nest({k: v for k, v in flat.items() if v is not None}), "", {})


def _require_known(kind: Any, key: str) -> None:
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


def _convert(kind: Any, value: Any, key: str, rules: Mapping[str, Any]) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind == PerField:
        if not isinstance(value, dict):
            return _convert(float, value, key, rules)
        return _convert(Mapping[str, float], value, key, rules)
    if kind == int | float:  # as it is written
        number = _convert(float, value, key, rules)
        return int(number) if re.fullmatch(r"[-+]?\d+", str(value).strip()) else number
    if origin in (types.UnionType, typing.Union):
        return _convert(arguments[0], value, key, rules)
    if dataclasses.is_dataclass(kind) or origin is Mapping:
        if not isinstance(value, dict):
            raise ConfigError(key, "it takes keys below it, not a value")
        if origin is None:
            return _build_class(kind, value, f"{key}." if key else "")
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
    return _within_rules(scalar(kind, value, key), key, rules)


def _build_class(kind: Any, tree: dict[str, Any], prefix: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for name in tree:
        if name not in fields:
            known = [*fields, *[PARAMETERS] * (not prefix)]
            raise ConfigError(prefix + name, f"there is no such key; {suggest(name, known)}")
    rules = {name: field.metadata for name, field in fields.items()}
    if "type" in fields and "type" not in tree:
        hint = suggest("", KINDS)
        raise ConfigError(prefix + "type", f"it is missing, or the sensor is misspelt; {hint}")
    if "type" in fields and ":" not in str(tree["type"]):
        rules["type"] = types.MappingProxyType({"choices": KINDS})
    return kind(**{n: _convert(hints(kind)[n], v, prefix + n, rules[n]) for n, v in tree.items()})


def scalar(kind: type, value: Any, key: str) -> Any:
    """Read a value as a type, accepting what plainly means one: 30 for 30.0, "1e-9", yes."""
    if isinstance(value, str) and kind is not str:
        word = value.strip()
        value = ROS_BOOLEANS.get(word.lower(), plain_scalar(word)) if word else value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind is str and (isinstance(value, str) or (is_number and isinstance(value, int))):
        return str(value)
    if kind is bool and (isinstance(value, bool) or (is_number and value in (0, 1))):
        return bool(value)
    if kind in (int, float) and is_number and math.isfinite(value) and kind(value) == value:
        return kind(value)
    wanted = {str: "text", bool: "true or false", int: "a whole number", float: "a finite number"}
    hint = "; write the decimal mark as a point" if re.fullmatch(r"-?\d+,\d+", str(value)) else ""
    raise ConfigError(key, f"it takes {wanted[kind]}, not {value!r}{hint}")


def _within_rules(value: Any, key: str, rules: Mapping[str, Any]) -> Any:
    if value not in rules.get("choices", [value]) and value.lower() in rules["choices"]:
        return value.lower()
    if value not in rules.get("choices", [value]):
        raise ConfigError(key, f"it cannot be {value!r}; {suggest(value, rules['choices'])}")
    if "above" in rules and not value > rules["above"]:
        raise ConfigError(key, f"it must be above {rules['above']:g}, not {value:g}")
    if "least" in rules and value < rules["least"]:
        raise ConfigError(key, f"it must be at least {rules['least']:g}, not {value:g}")
    if "most" in rules and value > rules["most"]:
        raise ConfigError(key, f"it must be at most {rules['most']:g}, not {value:g}")
    return value


def parameters(settings: Any, prefix: str = "") -> Iterator[Parameter]:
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
            if dataclasses.is_dataclass(each):
                yield from parameters(each, f"{name}.")
            else:
                yield Parameter(name, list(each) if isinstance(each, tuple) else each, *about)


def with_changes(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Return the settings with other values for some dotted keys."""
    # Landmarks from a file may have names that are no keys, so they are passed by.
    present = parameters(dataclasses.replace(settings, landmarks={}))
    changed = build(Settings, {each.key: each.value for each in present} | dict(changes))
    return dataclasses.replace(changed, landmarks={**settings.landmarks, **changed.landmarks})
