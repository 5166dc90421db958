"""Comparing two witnesses of one quantity, over spans of one to sixteen reviews.

They disagree if they differ the same way in two spans in a row, so a jump is no disagreement. The
allowance is wide: it is for sensors that are wrong, where innovations show those that are noisy.
"""

from __future__ import annotations

import cmath
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from kf_estimator.fusion import rows
from kf_estimator.fusion.judging.witnesses import FORWARD, TURN, History, Statement, Witness
from kf_estimator.models import fields

SPANS = 1, 2, 4, 8, 16
LONGEST_HISTORY = 3 * SPANS[-1] + 4

_SHARE = 0.25  # of the smaller of the two
_LEAST_SPEED, _LEAST_RATE, _LEAST_ANGLE = 0.03, 0.02, 0.12
_DELAY = 0.3  # seconds by which sensors' stamps may differ without that being their fault
_SIGMAS = 3.0


class Amounts(NamedTuple):
    """What two witnesses say of one span, and by how much they may differ."""

    first: float
    second: float
    allowed: float
    seconds: float

    @property
    def excess(self) -> float:
        return (self.first - self.second) / self.allowed


Gauge = Callable[[History, int, int], Amounts | None]
"""Takes the places of a span's first and last review. None if a witness was absent."""


class Check(NamedTuple):
    quantity: str
    first: Witness
    second: Witness
    gauge: Gauge
    leans_on: tuple[tuple[str, int], ...] = ()
    """The quantities and slots that it takes for granted. It is void while one is disputed."""

    def last_two(self, history: History, span: int) -> tuple[Amounts, Amounts] | None:
        end = len(history) - 1
        late = self.gauge(history, end - span, end) if end >= 2 * span else None
        early = late and self.gauge(history, end - 2 * span, end - span)
        return (early, late) if early and late else None

    def disagreement(self, history: History, spans: Sequence[int]) -> tuple[int, Amounts] | None:
        """Return the shortest span that shows one, with the amounts of its latest."""
        end = len(history) - 1
        for span in spans:
            late = self.gauge(history, end - span, end) if end >= 2 * span else None
            if late is None:
                return None
            if abs(late.excess) > 1:
                early = self.gauge(history, end - 2 * span, end - span)
                if early and early.excess * math.copysign(1, late.excess) > 1:
                    # A heading whose error changes is a matter of the turn.
                    is_steady = abs(early.first - late.first) < max(early.allowed, late.allowed) / 2
                    if is_steady or self.quantity != "yaw":
                        return span, late
        return None


def find_checks(witnesses: Sequence[Witness], compasses: frozenset[str]) -> Iterator[Check]:
    for first, second in itertools.combinations(witnesses, 2):
        if first.is_place and second.is_place:
            yield Check("vx", first, second, functools.partial(_two_tracks, first, second))
        elif first.part is second.part or not (first.is_own_pose or second.is_own_pose):
            for axis in (axis for axis in first.axes if axis in second.axes):
                gauge = functools.partial(same_axis, first, second, axis)
                yield Check(fields.TWIST[axis], first, second, gauge)
    speeds, turns = (
        [w for w in witnesses if axis in w.axes and not w.is_own_pose] for axis in (FORWARD, TURN)
    )
    places = [each for each in witnesses if each.is_place]
    for place, speed in itertools.product(places, speeds):
        yield Check("vx", speed, place, functools.partial(_distance, speed, turns, place))
    for place, turn, speed in itertools.product(places, turns, speeds[:1]):
        gauge, granted = functools.partial(_swerve, speed, turn, place), ("vx", speed.slot)
        yield Check("vyaw", turn, place, gauge, (granted,))
    for place, turn, speed in itertools.product(places, turns, speeds[:1]):
        if turn.sensor in compasses and turn.kind == rows.POSES and FORWARD not in turn.axes:
            gauge = functools.partial(_course, speed, turn, place)
            yield Check("yaw", turn, place, gauge, (("vx", speed.slot), ("vyaw", place.slot)))


def ends(
    history: History, start: int, end: int, witness: Witness
) -> tuple[Statement, Statement] | None:
    old, new = (
        history[start].statements.get(witness.slot),
        history[end].statements.get(witness.slot),
    )
    return (old, new) if old and new and old.run == new.run else None


def _amount(witness: Witness, old: Statement, new: Statement, axis: int) -> tuple[float, float]:
    """Return its travel or turn, and how wrong a sound sensor's might be."""
    if witness.kind == rows.POSES:  # whose ends are carried forward, which adds to their noise
        variance = 2 * (old.variances[axis] + new.variances[axis])
    else:
        variance = new.variances[axis] * new.period * (new.time - old.time)
    doubt = new.slack[axis] - old.slack[axis] + _SIGMAS * math.sqrt(max(variance, 0.0))
    return new.totals[axis] - old.totals[axis], doubt


def same_axis(
    first: Witness, second: Witness, axis: int, history: History, start: int, end: int
) -> Amounts | None:
    ours, theirs = ends(history, start, end, first), ends(history, start, end, second)
    if not (ours and theirs):
        return None
    if second.is_own_pose and not any(theirs[1].sums):  # many drivers fill in no pose
        return None
    (a, a_doubt), (b, b_doubt) = _amount(first, *ours, axis), _amount(second, *theirs, axis)
    read = [new.read[axis] - old.read[axis] for old, new in (ours, theirs)]
    if second.is_own_pose or abs(read[0] - read[1]) < abs(a - b):  # then the calibration is no help
        a, b = read
    change = min(abs(new.rates[axis] - old.rates[axis]) for old, new in (ours, theirs))
    seconds, least = (
        history[end].time - history[start].time,
        _LEAST_RATE if axis > 2 else _LEAST_SPEED,
    )
    allowed = a_doubt + b_doubt + _SHARE * min(abs(a), abs(b)) + least * seconds + _DELAY * change
    return Amounts(a, b, allowed + 1e-9, seconds)


class _Chord(NamedTuple):
    shift: complex
    doubt: float
    seconds: float


def _seen(history: History, start: int, end: int, place: Witness) -> _Chord | None:
    both = ends(history, start, end, place) if start >= 0 and history[end].is_level else None
    if both is None:
        return None
    old, new = both
    seconds, variance = new.place_time - old.place_time, old.variances[0] + new.variances[0]
    if place.kind == rows.WORLD_RATES:
        variance *= seconds * seconds / 4
    if drift := place.priors.get("px_drift"):
        variance -= 2 * drift.sigma**2 * math.expm1(-seconds / drift.time)
    doubt = _SIGMAS * math.sqrt(variance) if seconds > 0 else math.inf
    return _Chord(new.place - old.place, doubt, max(seconds, 1e-3))


def _reckoned(
    history: History, start: int, end: int, speed: Witness, turn: Witness, place: Witness
) -> complex | None:
    """Return how the place's sensor moved by dead reckoning, between its own two instants."""
    points = []
    for k in (start, end):
        said = history[k].statements[place.slot]
        while k > 1 and history[k - 1].time > said.place_time:
            k -= 1
        if k < 1 or not (ends(history, k - 1, end, speed) and ends(history, k - 1, end, turn)):
            return None
        old, new, key = history[k - 1], history[k], (speed.slot, turn.slot)
        share = (said.place_time - old.time) / max(new.time - old.time, 1e-3)
        angles = [each.statements[turn.slot].totals[TURN] for each in (old, new)]
        lever = said.lever * cmath.rect(1, angles[0] + share * (angles[1] - angles[0]))
        points.append(old.paths[key] + share * (new.paths[key] - old.paths[key]) + lever)
    return points[1] - points[0]


def _distance(
    speed: Witness, turns: Sequence[Witness], place: Witness, history: History, start: int, end: int
) -> Amounts | None:
    """The chord by the kindest witness of the turn, lest a wrong turn be laid to the speed."""
    seen, own = _seen(history, start, end, place), ends(history, start, end, speed)
    if not (seen and own):
        return None
    found = (_reckoned(history, start, end, speed, turn, place) for turn in turns)
    lengths = [abs(each) for each in found if each is not None]
    if not lengths:
        return None
    travel, doubt = _amount(speed, *own, FORWARD)
    straight = abs(travel) * seen.seconds / (history[end].time - history[start].time)
    length = min(max(abs(seen.shift), min(lengths)), max(straight, *lengths))
    change = abs(own[1].rates[FORWARD] - own[0].rates[FORWARD])
    allowed = seen.doubt + doubt + _SHARE * min(length, abs(seen.shift)) + 2 * _DELAY * change
    return Amounts(length, abs(seen.shift), allowed + _LEAST_SPEED * seen.seconds, seen.seconds)


def _bearing(
    speed: Witness, turn: Witness, place: Witness, history: History, start: int, end: int
) -> tuple[float, float, float] | None:
    """Return a chord's direction as reckoned and as seen, and the doubt of the latter."""
    if (seen := _seen(history, start, end, place)) is None:
        return None
    if (length := abs(seen.shift)) < 2 * seen.doubt + 0.1:
        return 0.0, 0.0, math.inf
    if (reckoned := _reckoned(history, start, end, speed, turn, place)) is None:
        return None
    is_clear = abs(abs(reckoned) - length) < length / 3
    doubt = seen.doubt / length if is_clear else math.inf
    return cmath.phase(reckoned), cmath.phase(seen.shift), doubt


def _swerve(
    speed: Witness, turn: Witness, place: Witness, history: History, start: int, end: int
) -> Amounts | None:
    """How much the track has turned from the span before to this one."""
    before, seconds = 2 * start - end, history[end].time - history[start].time
    late = _bearing(speed, turn, place, history, start, end)
    early = late and _bearing(speed, turn, place, history, before, start)
    own = ends(history, start, end, turn)
    if not (early and late and own):
        return None
    reckoned, seen = (math.remainder(late[k] - early[k], math.tau) for k in (0, 1))
    reckoned = seen + math.remainder(reckoned - seen, math.tau)
    change = abs(own[1].rates[TURN] - own[0].rates[TURN])
    allowed = math.hypot(early[2], late[2]) * 1.25 + _amount(turn, *own, TURN)[1] + _LEAST_ANGLE
    allowed += _SHARE * min(abs(reckoned), abs(seen)) + _LEAST_RATE * seconds + _DELAY * change
    return Amounts(reckoned, seen, allowed, seconds)


def _course(
    speed: Witness, compass: Witness, place: Witness, history: History, start: int, end: int
) -> Amounts | None:
    """How far the compass's heading is from that which the track shows."""
    found = _bearing(speed, compass, place, history, start, end)
    if found is None or (said := history[end].statements.get(compass.slot)) is None:
        return None
    reckoned, seen, doubt = found
    error = reckoned + said.heading - said.totals[TURN] - seen
    for prior in filter(None, map(compass.priors.get, ("heading_offset", "yaw_drift"))):
        error, doubt = error - prior.value, doubt + _SIGMAS * prior.sigma
    doubt += _LEAST_ANGLE + 2 * math.sqrt(said.variances[TURN]) + _DELAY * abs(said.rates[TURN])
    return Amounts(math.remainder(error, math.tau), 0.0, doubt, 1.0)


def _two_tracks(
    first: Witness, second: Witness, history: History, start: int, end: int
) -> Amounts | None:
    ours, theirs = _seen(history, start, end, first), _seen(history, start, end, second)
    if not (ours and theirs):
        return None
    stretch = ours.seconds / theirs.seconds
    a, b = abs(ours.shift), abs(theirs.shift) * stretch
    allowed = ours.doubt + theirs.doubt * stretch + _SHARE * min(a, b) + _LEAST_SPEED * ours.seconds
    return Amounts(a, b, allowed, ours.seconds)
