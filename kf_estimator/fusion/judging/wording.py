"""A dispute in words: what was measured, and a likely cause as a question."""

from __future__ import annotations

import math
from collections.abc import Iterable

from kf_estimator.fusion import rows
from kf_estimator.fusion.judging.comparing import Check, ends
from kf_estimator.fusion.judging.disputes import Dispute
from kf_estimator.fusion.judging.witnesses import FORWARD, History, Witness
from kf_estimator.models import fields

QUANTITIES = dict(
    zip(
        fields.TWIST,
        ("speed", "sideways speed", "vertical speed", "roll rate", "pitch rate", "turn rate"),
        strict=True,
    )
)
_REVERSED = "is its sign reversed, or its mount turned over?"
_SPEED_CAUSES = {
    -1.0: "is its sign reversed?",
    2.0: "a diameter for a radius?",
    3.6: "km/h?",
    100.0: "cm/s?",
    1000.0: "mm/s?",
}
_RATE_CAUSES = {
    -1.0: _REVERSED,
    57.3: "degrees per second?",
    9.55: "rpm?",
    0.159: "turns per second?",
}
_HEADING_CAUSES = {90.0: "is its zero north, and not east?", 180.0: "is either one reversed?"}


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def describe(check: Check, dispute: Dispute, history: History, odd: Witness | None) -> str:
    """The subject is the odd one; if that is not known, the one that reads more."""
    first, second, allowed, seconds = dispute.amounts
    subject, other = check.first, check.second
    if check.quantity == "yaw":
        degrees = math.degrees(first)
        cause = (
            _nearest(_HEADING_CAUSES, abs(degrees)) or "iron nearby, the declination, or its mount?"
        )
        found = f"the heading of {subject.sensor} is {degrees:+.0f}° from that of the track"
        return f"{found} by {other.sensor}: {cause}"
    axis, end = fields.TWIST.index(check.quantity), len(history) - 1
    read = {
        each.slot: [(b - a) / seconds for a, b in zip(both[0].read, both[1].read, strict=True)]
        for each in (subject, other)
        if not each.is_place and (both := ends(history, end - dispute.span, end, each))
    }
    ours, theirs = first / seconds, second / seconds
    if len(read) == 2:
        ours, theirs = read[subject.slot][axis], read[other.slot][axis]
    elif subject.slot in read and axis == FORWARD:  # a chord, made of its calibrated readings
        old, new = (history[k].statements[subject.slot] for k in (end - dispute.span, end))
        ours *= abs(
            read[subject.slot][axis] * seconds / (new.totals[axis] - old.totals[axis] or 1.0)
        )
    is_within = subject.sensor == other.sensor
    if odd is other or (odd is None and not other.is_own_pose and abs(theirs) > 1.2 * abs(ours)):
        subject, other, ours, theirs = other, subject, theirs, ours
    who, whom = (_within(w) if is_within else w.sensor for w in (subject, other))
    quantity, unit = QUANTITIES[check.quantity], "rad/s" if axis > 2 else "m/s"
    least = min(allowed / seconds, 0.05)
    ratio = ours / theirs if min(abs(ours), abs(theirs)) > least else 0.0
    found = f"{who} reads a {quantity} of {ours:.2f} {unit} where {whom} gives {theirs:.2f}"
    if ratio:
        found = f"{who} reads {ratio:.{2 + (abs(ratio) > 99) * 2}g} times the {quantity} by {whom}"
    cause = _nearest(_RATE_CAUSES if axis > 2 else _SPEED_CAUSES, ratio)
    if len(read) == 2 and not cause:
        cause = _by_other_axes(read[subject.slot], read[other.slot], axis, least)
    if not cause and axis == FORWARD and other.is_global and abs(ours) > abs(theirs):
        cause = "do its wheels slip?"
    return f"{found}: {cause}" if cause else found


def _within(witness: Witness) -> str:
    if witness.kind in (rows.POSES, rows.PLACES) or witness.part.name.endswith("motion"):
        return "its pose" if witness.part.size > 3 else "its orientation"
    return "its twist" if witness.part.size == len(fields.TWIST) else "its gyro"


def _nearest(causes: dict[float, str], value: float) -> str:
    return next((text for at, text in causes.items() if abs(value - at) < 0.12 * abs(at)), "")


def _by_other_axes(ours: list[float], theirs: list[float], axis: int, least: float) -> str:
    group = slice(3, 6) if axis > 2 else slice(0, 3)
    if not any(ours[group]):
        return "is it left at zero?"
    size, wanted = math.hypot(*ours[group]), math.hypot(*theirs[group])
    if wanted > least and abs(size - wanted) < 0.1 * wanted < abs(ours[axis] - theirs[axis]):
        return "is a mount turned?" if axis > 2 else "is one in the world's axes, or turned?"
    return ""
