"""Disagreements from when they show until they end, and which witness is the odd one."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from kf_estimator.fusion import rows
from kf_estimator.fusion.judging.comparing import SPANS, Amounts, Check, ends, same_axis
from kf_estimator.fusion.judging.witnesses import TURN, History, Witness
from kf_estimator.models import fields

_LONGEST_UNTESTED, _LONGEST_QUIET = 5.0, 30.0  # seconds
_CLOSE = 0.7  # of the allowance
_CLEAR_TURN = 0.3  # radians


class Dispute(NamedTuple):
    span: int
    amounts: Amounts
    """The latest that disagreed."""
    began: float
    """When the first span that showed it started."""
    shown_at: float
    tested_at: float
    quiet: float = 0.0
    """For how many seconds they have agreed, with too little motion to tell by."""


Disputes = Mapping[int, Dispute]
"""By the check's place."""


def carried_on(checks: Sequence[Check], disputes: Disputes, history: History) -> Disputes:
    now, standing, disputed = history[-1].time, {}, set[tuple[str, int]]()
    # A long span changes slowly, and is looked at less often.
    due = [span for span in SPANS if history[-1].number % max(span // 2, 1) == 0]
    for index, check in enumerate(checks):
        old = disputes.get(index)
        if not disputed.isdisjoint(check.leans_on):
            continue
        # A longer span would go on showing a fault that is over.
        spans = [span for span in SPANS if span <= old.span] if old else due
        if found := check.disagreement(history, spans):
            began = old.began if old else history[-1 - 2 * found[0]].time
            standing[index] = Dispute(*found, began, now, now)
        elif old and (kept := _unless_settled(check, old, history)):
            standing[index] = kept
        if index in standing:
            disputed |= {(check.quantity, each.slot) for each in (check.first, check.second)}
    return standing


def _unless_settled(check: Check, dispute: Dispute, history: History) -> Dispute | None:
    """It ends when they agree where the fault would have shown: a wrong scale is right at rest."""
    now, both = history[-1].time, check.last_two(history, dispute.span)
    if both is None:
        return dispute if now - dispute.tested_at < _LONGEST_UNTESTED else None
    dispute = dispute._replace(tested_at=now)
    if not all(abs(each.excess) < _CLOSE and each.allowed < math.inf for each in both):
        return dispute
    old, late = dispute.amounts, both[1]
    expected = abs(old.first - old.second)
    if check.quantity != "yaw":
        expected *= max(abs(late.first), abs(late.second)) / max(abs(old.first), abs(old.second))
    quiet = dispute.quiet + now - history[-2].time
    return (
        None if expected > late.allowed or quiet > _LONGEST_QUIET else dispute._replace(quiet=quiet)
    )


def find_odd(
    checks: Sequence[Check],
    disputes: Disputes,
    history: History,
    repeating: Callable[[Witness], float],
) -> dict[int, Witness]:
    """Return the witness at fault, for those disputes in which something tells which it is.

    `repeating` gives the seconds for which a witness has read the very same.
    """
    opponents: dict[tuple[str, int], list[Witness]] = defaultdict(list)
    for check in (checks[index] for index in disputes):
        opponents[check.quantity, check.first.slot].append(check.second)
        opponents[check.quantity, check.second.slot].append(check.first)

    def is_outvoted(quantity: str, witness: Witness, span: int) -> bool:
        others = opponents[quantity, witness.slot]
        return any(
            a.sensor != b.sensor
            and b not in opponents[quantity, a.slot]
            and (not a.is_own_pose or _agree(a, b, quantity, history, span))
            and not b.is_own_pose
            for a in others
            for b in others
        )

    odd = {}
    for index, dispute in disputes.items():
        check = checks[index]
        pairs = [(check.first, check.second), (check.second, check.first)]
        found = [w for w, _ in pairs if is_outvoted(check.quantity, w, dispute.span)]
        found = found or [
            w for w, other in pairs if _is_stuck(check, w, other, dispute, history, repeating)
        ]
        found = found or [
            w for w, other in pairs if _yields(checks, disputes, index, w, other, history)
        ]
        found = found or [
            w for w, other in pairs if _track_sides_with(other, checks, disputes, index, history)
        ]
        if len(found) == 1 and not found[0].is_own_pose:
            odd[index] = found[0]
    return odd


def _agree(first: Witness, second: Witness, quantity: str, history: History, span: int) -> bool:
    axis, end = fields.TWIST.index(quantity), len(history) - 1
    found = axis in second.axes and same_axis(first, second, axis, history, end - span, end)
    return bool(found and abs(found.excess) < 1)


def _track_sides_with(
    witness: Witness, checks: Sequence[Check], disputes: Disputes, index: int, history: History
) -> bool:
    """A turn that is wildly wrong reckons no track at all; the other one's may fit closely."""
    disputed, end = checks[index], len(history) - 1
    if disputed.quantity != "vyaw" or disputed.second.is_place or disputed.second.is_own_pose:
        return False
    for k, check in enumerate(checks):
        is_bend = check.quantity == "vyaw" and check.first is witness and check.second.is_place
        for span in SPANS if is_bend and k not in disputes else ():
            is_within = end >= 2 * span and history[end - 2 * span].time >= disputes[index].began
            bend = check.gauge(history, end - span, end) if is_within else None
            gap = bend and disputed.gauge(history, end - span, end)
            if (
                bend
                and gap
                and abs(bend.excess) < _CLOSE < abs(gap.first - gap.second) / (4 * bend.allowed)
            ):
                return True
    return False


def _is_stuck(
    check: Check,
    witness: Witness,
    other: Witness,
    dispute: Dispute,
    history: History,
    repeating: Callable[[Witness], float],
) -> bool:
    """It has read the very same while the other's reading changed, which no offset explains."""
    if witness.is_own_pose or other.is_place or check.quantity == "yaw":
        return False
    axis, start = fields.TWIST.index(check.quantity), history[-1].time - repeating(witness)
    said = (each.statements.get(other.slot) for each in history if each.time > start + 1)
    rates = [each.rates[axis] for each in said if each and not math.isnan(each.run)]
    allowed = dispute.amounts.allowed / dispute.amounts.seconds
    return len(rates) > 1 and max(rates) - min(rates) > allowed * (1 + (other.kind == rows.POSES))


def _yields(
    checks: Sequence[Check],
    disputes: Disputes,
    index: int,
    witness: Witness,
    other: Witness,
    history: History,
) -> bool:
    """Wheels slip and compasses are bent; a track in the world that a gyro bears out is not."""
    check, (span, amounts, *_) = checks[index], disputes[index]
    if check.quantity == "yaw":  # half a turn may as well be the sign of the speed
        return witness is check.first and abs(amounts.first) < 2.6
    if check.quantity not in ("vx", "vy") or witness.is_global or not other.is_global:
        return False
    ours, theirs = map(abs, amounts[:2] if witness is check.first else amounts[1::-1])
    if ours < theirs:  # slip adds to the wheels' travel; a receiver that wanders adds to its own
        return False
    end = len(history) - 1
    for k, each in enumerate(checks):
        pair = {each.first.sensor: each.first, each.second.sensor: each.second}
        if each.quantity == "vyaw" and other.sensor in pair and k not in disputes:
            gyro = next((w for name, w in pair.items() if name != other.sensor), witness)
            if gyro.sensor != witness.sensor and (own := ends(history, end - 2 * span, end, gyro)):
                # A place that stands while the others both turn may be the one that is stuck.
                turns = abs(own[1].totals[TURN] - own[0].totals[TURN]) > _CLEAR_TURN
                return not (other.is_place and theirs < ours / 10 and turns)
    return False
