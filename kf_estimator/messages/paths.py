"""Picking numbers out of any message by paths such as `twist.linear.x` or `position[left]`."""

from __future__ import annotations

import numbers
import re
from collections.abc import Sequence

from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import RosMessage, ValuesReading, header_of
from kf_estimator.fusion.settings import suggest

_STEP = re.compile(r"([A-Za-z]\w*)(?:\[([^\[\]]+)\])?(?:\.(?!$)|$)")


def parse_path(path: str) -> list[tuple[str, str]]:
    """Return each step's field and its index, which is empty if there is none."""
    steps = list(_STEP.finditer(path))
    if not steps or "".join(step[0] for step in steps) != path:
        raise ValueError(f"{path!r} is not a path such as twist.linear.x or position[0]")
    return [(step[1], step[2] or "") for step in steps]


class FieldPicker:
    """Reads message objects, rclpy's and rosbags' alike. It only ever reads data fields."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = [(path, parse_path(path)) for path in paths]

    def __call__(self, message: RosMessage) -> ValuesReading:
        """The stamp is zero if the message has no header."""
        return ValuesReading(
            header_of(message)[0], tuple(_follow(message, *each) for each in self._paths)
        )


def _follow(value: RosMessage, path: str, steps: list[tuple[str, str]]) -> float:
    for field, index in steps:
        owner, known = value, _fields(value)
        if field not in known:
            raise Unusable(Problem.NO_FIELD, f"{path}; {suggest(field, known)}")
        value = getattr(owner, field)
        if index:  # a number, or an entry of the message's `name` list, as JointState has
            labels = list(owner.name) if "name" in known else []
            try:
                value = value[labels.index(index) if index in labels else int(index)]
            except (ValueError, IndexError, TypeError):
                hint = suggest(index, labels) if labels else "the list is shorter"
                raise Unusable(Problem.NO_FIELD, f"{path}; {hint}") from None
    if not isinstance(value, numbers.Real):
        raise Unusable(Problem.NO_FIELD, f"{path} is not one number")
    return float(value)


def _fields(message: RosMessage) -> list[str]:
    for listing in ("_fields_and_field_types", "__dataclass_fields__"):
        if hasattr(message, listing):
            return [name for name in getattr(message, listing) if not name.startswith("_")]
    return []
