"""Running sums by which sensors are judged: what each says of the motion, and how it fits.

A part's testimony is made of its own readings alone, so a misled estimate cannot taint it.
"""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.native import Layout, Stamp, Vector, inner, routine, scratch
from kf_estimator.core.results import INNOVATION
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion import rows
from kf_estimator.fusion.rows import ROW_HEAD, Memory, NativePart, Row
from kf_estimator.fusion.sensors.pose_shapes import Posed
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.tracking.screening import Screen
from kf_estimator.fusion.tracking.state import Heard, NativeTrack, Now
from kf_estimator.fusion.tracking.watches import patience
from kf_estimator.models.layouts import Six

_SMOOTHING = 0.5  # seconds
_LEAST_SPEED, _LEAST_RATE = 0.03, 0.1  # that are motion, and not noise or a gyro's bias

FEWEST_WEIGHED = 15
_FIT_MEMORY = 5.0  # seconds
_CLIP = 3.0  # sigmas, so that one outlier is no finding


class Testimony(Layout):
    stamp: Stamp
    breaks: int
    """How often its readings have started anew. Sums compare only between two breaks."""
    sums: Six
    """Travel and turn; for places, the position, the count and the time."""
    slack: Six
    """How wrong the sums may be, since it samples a rate that changes."""
    last: Six
    smooth: Six
    position: Triple
    attitude: Quaternion
    step: Triple
    jitter: float
    """The variance of a place's white noise."""
    mount: Triple


class Fit(Layout):
    """One field's innovations, averaged over the last seconds."""

    count: int
    share: float
    """Of the latest in the averages."""
    last: float
    mean: float
    square: float
    product: float
    """These four are in sigmas; the last is of each innovation with the one before."""
    error: float
    error_square: float
    expected_square: float
    noise: float
    value: float
    value_square: float
    error_by_value: float


_SUMS, _SLACK, _LAST, _SMOOTH = map(Testimony.place, ("sums", "slack", "last", "smooth"))


@inner
def _interval(said: Testimony, stamp: int, longest: int) -> float:
    """Return the seconds since the last reading, or zero after a break."""
    gap, is_first, said.stamp = stamp - said.stamp, not said.stamp, stamp
    if is_first or gap > longest:
        said.breaks += 1
        return 0.0
    return gap / SECOND


@inner
def _add_rates(numbers: Vector, rates: Vector, dt: float) -> None:
    for k in range(len(rates)):
        numbers[_SUMS + k] += rates[k] * dt
        numbers[_SLACK + k] += abs(rates[k] - numbers[_LAST + k]) * dt / 2
        numbers[_SMOOTH + k] += min(dt / _SMOOTHING, 1.0) * (rates[k] - numbers[_SMOOTH + k])
        numbers[_LAST + k] = rates[k]


@inner
def _add_pose(
    numbers: Vector, place: Triple, attitude: Quaternion, row: Row, axes: Quaternion, dt: float
) -> float:
    """Return how far sideways the step would end if the whole turn came before it, or after."""
    said = Testimony(numbers)
    back = rot.inverse(said.attitude)
    turn = rot.log(rot.compose(back, attitude))
    shift = rot.rotate(back, rot.shifted(place, -1.0, said.position))
    shift, turn = (
        rot.rotate(axes, rot.rotate(rot.exp(rot.scaled(-0.5, turn)), shift)),
        rot.rotate(axes, turn),
    )
    steps = rot.shifted(shift, -1.0, rot.cross(turn, row.position)) + turn
    said.position, said.attitude = place, attitude
    for k in range(6 * (dt > 0.0)):
        numbers[_SUMS + k] += steps[k] if abs(steps[k]) < 1e8 else 0.0
    return abs(shift[0] * turn[2]) / 2 if dt > 0.0 and abs(shift[0]) < 1e8 else 0.0


@inner
def _add_place(numbers: Vector, place: Triple, time: float, dt: float) -> None:
    said = Testimony(numbers)
    step = rot.shifted(place, -1.0, said.position) if dt > 0.0 else rot.ZERO
    bend = (step[0] - said.step[0]) ** 2 + (step[1] - said.step[1]) ** 2
    said.jitter += 0.05 * (bend / 12 - said.jitter) * (dt > 0.0)
    said.position, said.step, added = place, step, (place[0], place[1], place[2], 1.0, time)
    for k in range(len(added)):
        numbers[_SUMS + k] += added[k]


@inner
def _feel_motion(
    track: NativeTrack, part: NativePart, numbers: Vector, start: int, dt: float
) -> None:
    """Tell the other parts that the robot moves. The average keeps out noise; it lingers."""
    now, row, speed, rate = Now(track.now), Row(track.row), 0.0, 0.0
    for axis in part.used[: 3 if part.role == rows.SAMPLE else 6]:
        k = start + axis
        square = min(numbers[_SMOOTH + k] ** 2, numbers[_LAST + k] ** 2)
        speed, rate = speed + square * (k < 3), rate + square * (k == 5)
    travel = dt * math.sqrt(speed) * (speed > _LEAST_SPEED**2)
    turn = dt * math.sqrt(rate) * (rate > _LEAST_RATE**2)
    if travel or turn:
        own = Screen(track.screens[row.part])
        now.travelled, now.turned, now.moved_at = (
            now.travelled + travel,
            now.turned + turn,
            row.stamp,
        )
        own.travelled, own.turned = own.travelled + travel, own.turned + turn


@routine
def testify(track: NativeTrack, part: NativePart) -> int:
    """Add the row at hand, which is shaped by now, to its part's testimony."""
    now, row, kind = Now(track.now), Row(track.row), part.scrutiny.witness
    numbers, given = track.testimonies[2 * row.part], track.row[ROW_HEAD + part.stated :]
    values, arguments = scratch(6), given[part.values :]
    for k in part.used:
        if not abs(given[k]) < part.limit:  # which says nothing, and must not pass for zero
            return 0
    for k in range(min(part.values, 6)):
        values[k] = given[k] if abs(given[k]) < part.limit else 0.0
    first, second = rot.triple_at(values, 0), rot.triple_at(values, 3)
    dt = _interval(Testimony(numbers), row.stamp, patience(Heard(track.heard[part.sensor]), part))
    Testimony(numbers).mount = row.position
    if kind == rows.PLACES:
        _add_place(numbers, first, now.time, dt)
        return 0
    if kind == rows.POSES:
        _add_pose(numbers, first, Posed(arguments).for_model, row, rot.IDENTITY, dt)
        return 0
    starts_with_rates = part.role == rows.SAMPLE or (kind == rows.RATES and part.values == 3)
    if starts_with_rates:
        first, second = second, first
    elif kind == rows.RATES:
        first = rot.shifted(first, -1.0, rot.cross(second, row.position))
    rot.store(values, 0, first + second)
    _add_rates(numbers, values, dt)
    if (starts_with_rates or kind != rows.FORCE) and not Memory(track.memories[row.part]).aside:
        _feel_motion(track, part, numbers, 3 * starts_with_rates, dt)
    if part.scrutiny.has_own_pose:
        numbers, (x, y, z, w) = track.testimonies[2 * row.part + 1], rot.quaternion_at(arguments, 4)
        if 0.9 < x * x + y * y + z * z + w * w < 1.1:
            dt = _interval(Testimony(numbers), row.stamp, int(dt * SECOND) + 1)
            place = rot.triple_at(arguments, 1)
            # Many drivers sum their pose by Euler's rule.
            numbers[_SLACK + 1] += _add_pose(numbers, place, (x, y, z, w), row, row.second, dt)
    return 0


@routine
def weigh(track: NativeTrack, part: NativePart) -> int:
    """Add the update that was just tried to its fields' fits."""
    size, period = len(part.used), Heard(track.heard[part.sensor]).period
    for k in range(size):
        fit, error, value = (
            Fit(track.fits[part.first_fit + k]),
            track.update[INNOVATION + k],
            track.z[k],
        )
        variance = track.update[INNOVATION + size + k * (size + 1)]
        if not (variance > 0.0 and abs(error) < 1e100):
            continue
        fit.count += 1
        fit.share = share = max(1 / fit.count, min(1 / FEWEST_WEIGHED, period / _FIT_MEMORY))
        scaled = min(max(error / math.sqrt(variance), -_CLIP), _CLIP)
        fit.mean += share * (scaled - fit.mean)
        fit.square += share * (scaled * scaled - fit.square)
        fit.product += share * (scaled * fit.last - fit.product)
        fit.error += share * (error - fit.error)
        fit.error_square += share * (error * error - fit.error_square)
        fit.expected_square += share * (variance - fit.expected_square)
        fit.value += share * (value - fit.value)
        fit.value_square += share * (value * value - fit.value_square)
        fit.error_by_value += share * (error * value - fit.error_by_value)
        fit.last, fit.noise = scaled, part.model.noise[k, k] if k < len(part.model.noise) else 0.0
    return 0
