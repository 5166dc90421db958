"""Around a magnetometer's update: lending it the vertical, and keeping out a disturbed field."""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.filters.gaussian import store_covariance
from kf_estimator.core.linalg import assign, assign_matrix, cholesky, dot, whiten
from kf_estimator.core.native import call, inner, routine, scratch
from kf_estimator.core.results import INNOVATION, WEIGHT
from kf_estimator.fusion.rows import ROW_HEAD, FieldMemory, NativePart, Row
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.tracking.state import Heard, NativeTrack, Now
from kf_estimator.fusion.tracking.steps import MOMENTS
from kf_estimator.models import body
from kf_estimator.models.layouts import NO_STATE, PLANAR, Build, RigidState
from kf_estimator.models.sensing.magnetic import EarthField, WithVertical
from kf_estimator.models.sensing.selection import Selection
from kf_estimator.models.units import units_of

_ROLL, _PITCH = 3, 4  # coordinates
_IRON = EarthField.WIDTH  # the hard iron's states follow those
_CLEAR_TURN = 0.12  # of the reading's length
_SKEW = 0.005  # seconds by which its samples' lag may vary
_ERRORS_LAST = 0.1  # seconds; readings that come faster share their error
_TILT_LASTS = 3.0
_CALM_RATE = 2.0  # rad/s
_DISTURBED_NIS = 21.0  # which a sound reading exceeds once in 10,000
_WARY = SECOND // 2  # the edges of a disturbance are too faint to be seen


@routine
def level_field(track: NativeTrack, part: NativePart) -> int:
    """Give the model the estimate's vertical. What that may be off by counts as noise."""
    now, stamp = Now(track.now), Row(track.row).stamp
    memory, reading = FieldMemory(track.memories[Row(track.row).part]), rot.triple_at(track.z, 0)
    if rot.length(rot.shifted(reading, -1.0, memory.turned_to)) > _CLEAR_TURN * rot.length(reading):
        memory.turned_at, memory.turned_to = stamp if memory.turned_at else 1, reading
    period = Heard(track.heard[part.sensor]).period
    if now.is_seeking:  # each update then costs a dozen, and only a turn can decide
        is_calm = stamp - max(memory.turned_at, memory.disturbed_at) > SECOND
        wait = SECOND if is_calm else int(_ERRORS_LAST * SECOND)
        if stamp - memory.tried_at < wait and not memory.is_watched:
            now.has_measurement, now.is_taken = False, True
            return 0
        period = _ERRORS_LAST
    memory.tried_at = stamp
    build, covariance = Build(part.model.parameters), scratch(track.spread.shape)
    if now.is_hosted:
        call(track.host, MOMENTS, 0, 0.0)
        assign_matrix(covariance, track.spread)
    else:
        store_covariance(track.method, covariance, track.spread)
    WithVertical(track.u).up = up = body.up(build, track.mean)
    rot.store(track.row, ROW_HEAD + part.stated + part.values, up)
    rates = body.twist(build, units_of(build, track.mean), track.mean, track.u, NO_STATE)[1]
    tilt = (
        0.0 if build.kind == PLANAR else (covariance[_ROLL, _ROLL] + covariance[_PITCH, _PITCH]) / 2
    )
    if rot.length(rates) < _CALM_RATE:
        memory.calm_reading, memory.calm_attitude = reading, body.pose(build, track.mean)[1]
    first = Selection(part.model.parameters).travel + _IRON
    earth = rot.shifted(reading, -1.0, rot.triple_at(track.mean, first))
    WithVertical(track.u).swing = rot.cross(rates, earth)
    square = rot.dot(earth, earth)
    added = square * (tilt + _SKEW**2 * rot.dot(rates, rates))
    # An error of the tilt lasts far longer than the sensor's own.
    share = square * tilt / (part.model.noise[0, 0] + added)
    lasting = _ERRORS_LAST + share * _TILT_LASTS * (not track.is_unaided)
    Row(track.row).noise_factor = factor = max(1.0, lasting / period)
    for i in range(3):
        for j in range(3):
            part.model.noise[i, j] = factor * (part.model.noise[i, j] + added * (i == j))
    return 0


@inner
def _spare(track: NativeTrack, part: NativePart, spares_iron: bool) -> None:
    """Take out what the update did to the tilt, as Schmidt's filter does, and to the hard iron.

    Only a turn shows the iron. Without one, the noise of the linearisation would seem to.
    """
    is_tilting, spared = Build(part.model.parameters).kind != PLANAR, scratch(len(track.spread))
    if is_tilting:
        before = RigidState(track.kept_mean).attitude
        _, _, z, w = rot.compose(RigidState(track.mean).attitude, rot.inverse(before))
        RigidState(track.mean).attitude = rot.compose(rot.about_z(2 * math.atan2(z, w)), before)
        spared[_ROLL] = spared[_PITCH] = 1.0
    if track.method.is_factored:
        return
    first = Selection(part.model.parameters).travel + _IRON
    for place in range(first, first + 3 * spares_iron):
        track.mean[place], spared[place - is_tilting] = track.kept_mean[place], 1.0
    for i in range(len(spared)):
        for j in range(len(spared) if spared[i] else 0):
            track.spread[i, j] = track.kept_spread[i, j] if spared[j] else track.spread[i, j]


@routine
def judge_field(track: NativeTrack, part: NativePart, is_forced: int) -> int:
    """Return whether the update is to stand."""
    row, spread, factor, error = Row(track.row), scratch((3, 3)), scratch((3, 3)), scratch(3)
    for i in range(3):
        for j in range(3):  # as of one reading
            excess = part.model.noise[i, j] * (1 - 1 / row.noise_factor)
            spread[i, j] = track.update[INNOVATION + 3 + 3 * i + j] - excess
    assign(error, track.update[INNOVATION : INNOVATION + 3])
    cholesky(factor, spread)
    whiten(error, factor)
    memory = FieldMemory(track.memories[row.part])
    is_wary = memory.disturbed_at > 0 and row.stamp - memory.disturbed_at < _WARY
    if is_forced:
        memory.disturbed_at = 0
    elif not (dot(error, error) < _DISTURBED_NIS and track.update[WEIGHT] > 0.0):
        memory.disturbed_since = memory.disturbed_since if is_wary else row.stamp
        memory.disturbed_at = row.stamp
        return 0
    elif is_wary:
        return 0
    if not Now(track.now).is_hosted:
        _spare(track, part, row.stamp - memory.turned_at > SECOND)
    return 1
