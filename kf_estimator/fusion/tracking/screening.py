"""What a reading must pass before it is believed, judged by its own sensor's earlier ones."""

from __future__ import annotations

import math

from kf_estimator.core.native import Layout, Stamp, Vector, inner, routine
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.rows import ROW_HEAD, SAMPLE, NativePart, Record, Row, StepLimit
from kf_estimator.fusion.sensors.noise import NoiseRule
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.scrutiny import MOST_RECALLED
from kf_estimator.fusion.tracking.state import BLOW, FINISHED, REPEAT, NativeTrack, Now
from kf_estimator.models.layouts import Six

_INVALID, _FROZEN, _SUDDEN = Problem.INVALID.code, Problem.FROZEN.code, Problem.SUDDEN.code

_HUGE_VARIANCE = 99.0
_FIRST_INTERVAL = 0.15  # a first sample is judged as if the robot had stood so long before
_FAR_BEYOND, _LONGEST_HOLD = 5.0, 3
_USUAL_STEPS, _SHORTEST_INTERVAL = 8.0, 0.002
_SOME_MOTION = 0.02  # metres or radians
_FEWEST_CHANGES, _FEWEST_REPEATS = 20, 3


class Screen(Layout):
    usual_variance: float

    believed_at: Stamp
    believed: Six
    usual_step: Six
    holds: int
    held_axis: int
    held_value: float

    signatures: tuple[(float,) * MOST_RECALLED]  # type: ignore[valid-type]
    changes: int
    changed_at: Stamp
    travelled: float
    turned: float
    """The track's, at the last change."""
    repeats: int
    longest_repeats: int
    is_frozen: bool
    step: float
    bend: float
    """The last first and second difference."""
    roughness: float
    """How often the second difference changes its sign: 0.73 for white noise, 0 without noise."""
    usual_bend: float
    least_bend: float


_BELIEVED, _USUAL_STEP, _SIGNATURES = map(Screen.place, ("believed", "usual_step", "signatures"))


@inner
def _is_marked_invalid(kept: Screen, part: NativePart, row: Vector, values: Vector) -> bool:
    """Zeros under a huge variance are how a driver says that it is lost."""
    least, is_zero = math.inf, True
    for axis in part.used:
        least = min(least, row[ROW_HEAD + axis * (part.values + 1)])
    for value in values[: part.scrutiny.zeros]:
        is_zero = is_zero and value == 0.0
    if not is_zero:
        kept.usual_variance = least
    is_heeded = kept.usual_variance > 0.0 or math.isnan(NoiseRule(part.noise).given[0])
    return is_zero and is_heeded and least > max(_HUGE_VARIANCE, 100 * kept.usual_variance)


@inner
def _note_change(numbers: Vector, now: Now, stamp: int, signature: float, recall: int) -> None:
    kept, signatures = Screen(numbers), numbers[_SIGNATURES:]
    previous = signatures[(kept.changes + recall - 1) % recall]
    if previous != 0.0 and not kept.is_frozen:
        kept.longest_repeats = max(kept.longest_repeats, kept.repeats)
    step = signature - previous
    bend, share = step - kept.step, 1 / min(max(kept.changes - 1, 1), 50)
    if kept.changes > 1 and abs(bend) < 1e100:
        is_real = abs(bend) > 1e-9 * abs(signature)  # and no rounding
        kept.roughness += share * ((is_real and bend * kept.bend < 0.0) - kept.roughness)
        kept.usual_bend += share * (abs(bend) - kept.usual_bend)
        if is_real and not 0.0 < kept.least_bend < abs(bend):
            kept.least_bend = abs(bend)
    signatures[kept.changes % recall], kept.step, kept.bend = signature, step, bend
    kept.changes, kept.changed_at, kept.repeats, kept.is_frozen = kept.changes + 1, stamp, 0, False
    kept.travelled, kept.turned = now.travelled, now.turned


@inner
def _repeats(
    numbers: Vector, now: Now, part: NativePart, stamp: int, values: Vector
) -> tuple[bool, bool]:
    """Say whether a reading is a repeat that tells nothing, and whether a policy should see it."""
    kept, scrutiny, signature, is_repeat = Screen(numbers), part.scrutiny, 0.0, False
    for k in range(len(values)):
        signature += values[k] * math.sqrt(2.0 + k) if abs(values[k]) < part.limit else 0.0
    for k in range(min(scrutiny.recall, kept.changes)):
        is_repeat = is_repeat or numbers[_SIGNATURES + k] == signature
    if not is_repeat:
        _note_change(numbers, now, stamp, signature, scrutiny.recall)
        return False, False
    kept.repeats += 1
    motion = scrutiny.follows_travel * (now.travelled - kept.travelled)
    motion += scrutiny.follows_turn * (now.turned - kept.turned)
    is_moving = motion > _SOME_MOTION and stamp - now.moved_at < SECOND
    has_moved = is_moving and (scrutiny.recall == 1 or kept.repeats > _FEWEST_REPEATS)
    # Noise that is far wider than the sensor's resolution cannot stop.
    is_noisy = kept.roughness > 0.5 and 10 * kept.least_bend < kept.usual_bend
    is_strange = is_noisy and kept.changes >= _FEWEST_CHANGES and signature != 0.0
    is_new = is_strange and not kept.longest_repeats and kept.repeats <= _FEWEST_REPEATS
    is_due = is_strange and kept.repeats == _FEWEST_REPEATS + 5 * kept.longest_repeats
    return kept.is_frozen or has_moved or is_new, is_due


@inner
def _is_sudden(
    numbers: Vector, part: NativePart, stamp: int, values: Vector, record: Record
) -> bool:
    """Hold back a change that no robot makes, until later samples confirm or refute it."""
    kept, limits = Screen(numbers), part.scrutiny.step_limits
    believed, usual, is_first = numbers[_BELIEVED:], numbers[_USUAL_STEP:], not kept.believed_at
    dt = _FIRST_INTERVAL if is_first else (stamp - kept.believed_at) / SECOND
    worst, worst_axis = 0.0, 0
    for k in range(len(limits)):
        limit = StepLimit(limits[k])
        axis, allowed = limit.axis, min(limit.at_once + limit.per_second * dt, limit.most)
        allowed = max(allowed, limit.harmless / max(dt, _SHORTEST_INTERVAL))
        excess = abs(values[axis] - believed[axis]) / (allowed + _USUAL_STEPS * usual[axis])
        if excess > worst and abs(values[axis]) < part.limit:
            worst, worst_axis = excess, axis
    held = kept.held_axis
    goes_on = (
        kept.holds and (values[held] - believed[held]) / (kept.held_value - believed[held]) > 0.5
    )
    is_confirmed = (goes_on and (is_first or worst < _FAR_BEYOND)) or kept.holds >= _LONGEST_HOLD
    if worst > 1.0 and not is_confirmed:
        kept.holds, kept.held_axis, kept.held_value = kept.holds + 1, worst_axis, values[worst_axis]
        return True
    if kept.holds and worst <= 1.0 and not goes_on:
        record.absurd_value, record.absurd_axis = kept.held_value, held
    for k in range(len(limits)):
        axis = StepLimit(limits[k]).axis
        if abs(values[axis]) < part.limit:
            usual[axis] += (
                0.05 * (not is_first) * (abs(values[axis] - believed[axis]) - usual[axis])
            )
            believed[axis] = values[axis]
    kept.believed_at, kept.holds = stamp, 0
    return False


@routine
def screen(track: NativeTrack, part: NativePart, record: Vector) -> int:
    """Refuse the row at hand if it is invalid, frozen or sudden. Return a stop for the loop."""
    row, scrutiny, problem, stop = Row(track.row), part.scrutiny, 0, FINISHED
    numbers, values = track.screens[row.part], track.row[scrutiny.start :][: scrutiny.size]
    if scrutiny.zeros and _is_marked_invalid(Screen(numbers), part, track.row, values):
        problem = _INVALID
    else:
        is_frozen, is_due = _repeats(numbers, Now(track.now), part, row.stamp, values)
        problem, stop = _FROZEN * is_frozen, REPEAT * is_due
    # A gate that the user has set decides alone, once there is an estimate to decide by.
    is_left_to_gate = scrutiny.has_gate and Screen(numbers).believed_at
    is_screened = len(scrutiny.step_limits) > 0 and not (problem or is_left_to_gate)
    if is_screened and _is_sudden(numbers, part, row.stamp, values, Record(record)):
        problem, stop = _SUDDEN, BLOW if part.role == SAMPLE else stop
    row.problem = Record(record).problem = problem
    return stop
