"""What the loop asks of a filter. A Gaussian one is stepped here, and any other by its host."""

from __future__ import annotations

from kf_estimator.core.linalg import assign, assign_matrix, fill
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import call, inner, scratch
from kf_estimator.fusion.rows import NativePart
from kf_estimator.fusion.tracking.state import BLIND, MOVING, NOBODY, STANDING, NativeTrack, Now
from kf_estimator.models.layouts import Command

PREDICT, UPDATE, FORCE, RESTART, KEEP, UNDO, MOMENTS = range(7)  # what a host is asked
BEFORE, AFTER = range(2)  # when a journal hears of a change that is no update


@inner
def _tell_journal(track: NativeTrack, moment: int) -> None:
    if track.journal:
        call(track.journal, track, moment)


@inner
def predict(track: NativeTrack, dt: float) -> int:
    now, u, which = Now(track.now), track.u[: len(track.inputs)], MOVING
    assign(u, track.inputs)
    if now.standing_by != NOBODY and not track.is_unaided:
        which, Command(u).is_active = STANDING, False
    elif track.needs_input and not Command(u).is_active:
        which = BLIND
    _tell_journal(track, BEFORE)
    if now.is_hosted:
        status = call(track.host, PREDICT, which, dt)
    else:
        method, model = track.method, NativeModel(track.processes[which])
        given = track.mean, track.spread, u, now.time, dt, track.cross
        status = call(method.predict, method, model, *given)
    _tell_journal(track, AFTER)
    return int(status)


@inner
def update(track: NativeTrack, part: NativePart, index: int, is_forced: bool) -> int:
    """Fuse the track's z under its u, and leave the filter's record in its `update`."""
    now, size = Now(track.now), len(part.used)
    if now.is_hosted:
        return int(call(track.host, FORCE if is_forced else UPDATE, index, 0.0))
    method, model = track.method, part.ungated if is_forced else part.model
    u = track.u[: len(track.inputs) + 3 * part.is_mounted + part.arguments]
    record = track.update[: 4 + size + size * size]
    given = track.mean, track.spread, track.z[:size], u, now.time, record
    return int(call(method.update, method, model, *given))


@inner
def restart_travel(track: NativeTrack, part: NativePart, index: int) -> None:
    coordinates = part.travel_coordinates
    _tell_journal(track, BEFORE)
    for coordinate in coordinates[: len(track.cross)]:
        fill(track.cross[coordinate], 0.0)
    if Now(track.now).is_hosted:
        call(track.host, RESTART, index, 0.0)
    else:
        zeros, block = scratch(len(coordinates)), scratch((len(coordinates), len(coordinates)))
        call(track.restart, track.mean, track.spread, part.travel_places, zeros, coordinates, block)
    _tell_journal(track, AFTER)


@inner
def keep(track: NativeTrack) -> None:
    if Now(track.now).is_hosted:
        call(track.host, KEEP, 0, 0.0)
    else:
        assign(track.kept_mean, track.mean)
        assign_matrix(track.kept_spread, track.spread)


@inner
def undo(track: NativeTrack) -> None:
    """Return to the belief that `keep` kept."""
    if Now(track.now).is_hosted:
        call(track.host, UNDO, 0, 0.0)
    else:
        assign(track.mean, track.kept_mean)
        assign_matrix(track.spread, track.kept_spread)
