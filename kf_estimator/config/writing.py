"""YAML that both we and ROS's own parser read back as it was meant."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping

from kf_estimator.config.document import PARAMETERS, ROS_BOOLEANS, plain_scalar

_PLAIN = re.compile(r"[A-Za-z_/][\w/.\-]*", re.ASCII)
_WIDTH = 100


def spell(value: object) -> str:
    """Return a value in flow style. Text stays text, and a float keeps a point."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{spell(str(key))}: {spell(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(spell, value)) + "]"
    if isinstance(value, str):
        reads_as_text = plain_scalar(value) == value and value.lower() not in (
            *ROS_BOOLEANS,
            "inf",
            "nan",
            "infinity",
        )
        return value if reads_as_text and _PLAIN.fullmatch(value) else _quoted(value)
    if isinstance(value, float):
        mantissa, e, exponent = repr(float(value)).partition("e")  # YAML 1.1 needs 1.0e-09
        return mantissa + ("" if "." in mantissa else ".0") + e + exponent
    return json.dumps(value)


def _quoted(text: str) -> str:
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return '"' + "".join(escaped) + '"'


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def comment(text: str, indent: str = "") -> Iterator[str]:
    """Wrap text as comment lines; nothing in it can end the comment."""
    line = f"{indent}#"
    for word in "".join(c if c.isprintable() else " " for c in text).split():
        if len(line) + len(word) >= _WIDTH:
            yield line
            line = f"{indent}#"
        line += f" {word}"
    yield line


def lines(
    tree: Mapping[str, object], reasons: Mapping[str, str], indent: str, prefix: str = ""
) -> Iterator[str]:
    """Spell out a tree, each key after the reason given for its dotted name."""
    for key, value in tree.items():
        name, start = f"{prefix}{key}", f"{indent}{spell(str(key))}:"
        for paragraph in filter(None, reasons.get(name, "").split("\n")):
            yield from comment(paragraph, indent)
        flow = f"{start} {spell(value)}"
        is_explained = any(each.startswith(f"{name}.") for each in reasons)
        if isinstance(value, Mapping) and (is_explained or len(flow) > _WIDTH or name == "sensors"):
            yield start
            is_numbers = not is_explained and all(isinstance(v, float) for v in value.values())
            if is_numbers and len(value) > 4:
                yield from _wrapped(spell(value), indent + "  ")
            else:
                yield from lines(value, reasons, indent + "  ", f"{name}.")
        elif isinstance(value, list | tuple) and len(flow) > _WIDTH:
            yield start
            yield from _wrapped(spell(value), indent + "  ")
        else:
            yield flow


def _wrapped(flow: str, indent: str) -> Iterator[str]:
    line = indent
    for item in [flow] if '"' in flow else re.findall(r"[^,]+,?", flow):
        if len(line) + len(item) > _WIDTH:
            yield line
            line = indent
        line += item
    yield line


def block_text(
    name: str, tree: Mapping[str, object], reasons: Mapping[str, str] | None = None
) -> str:
    head = [f"{name if name == '/**' else spell(name)}:", f"  {PARAMETERS}:"]
    return "\n".join([*head, *lines(tree, reasons or {}, "    ")]) + "\n"
