"""The loop: it takes rows in order, predicts, updates, gates, and writes a record for each.

A row goes through the stages below. When one needs a decision the loop returns why, and the next
call takes up the row where it stopped.

A part's `shape` is a routine (head, stated, values, arguments, memory, the sensor's period). It
finishes the loop's own copy of a row from what the part remembers.
"""

from __future__ import annotations

import math

from kf_estimator.core.linalg import assign, dot, fill
from kf_estimator.core.native import Matrix, Vector, call, flat, inner, kernel
from kf_estimator.core.results import INNOVATION, WEIGHT
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.rows import (
    FUSED,
    GIVEN_POSE,
    INPUT,
    MEASUREMENT,
    NEEDS_ORIGIN,
    NOTHING_YET,
    RECORD_HEAD,
    ROW_HEAD,
    SAMPLE,
    FieldMemory,
    Memory,
    NativePart,
    Record,
    Row,
)
from kf_estimator.fusion.sensors.noise import MOST_FLAWED_AXES, Flaw, NoiseRule
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.tracking import state, steps, watches
from kf_estimator.fusion.tracking.state import FINISHED, NOBODY, Heard, NativeTrack, Now

_CONSTRAINT_PERIOD = SECOND // 10
_SWAY_SHARE = 0.05
_MOST_JUMPS = 2  # in a row, as an outlier and the way back; a third says that the motion is wrong
_SET_ASIDE, _DISTURBED = Problem.SET_ASIDE.code, Problem.DISTURBED.code
_ROTATIONS = Row.place("first")
_BAD_VALUE, _GATE, _MODEL_ERROR = (
    Problem.BAD_VALUE.code,
    Problem.GATE.code,
    Problem.MODEL_ERROR.code,
)


@inner
def _advance(track: NativeTrack, stamp: int) -> int:
    """Predict to a stamp. Long gaps go by whole seconds, so that part of one can be kept."""
    now = Now(track.now)
    while now.stamp < stamp:
        deadline = watches.expire(track, now.stamp)
        if deadline == now.stamp:
            return state.DEADLINE
        end = min(stamp, now.stamp + SECOND, deadline)
        dt = (end - now.stamp) / SECOND
        now.failed_step = dt if steps.predict(track, dt) else 0.0
        now.stamp, now.time = end, now.time + dt
    return FINISHED


@inner
def _take_input(track: NativeTrack, part: NativePart, record: Record, values: Vector) -> None:
    for k in range(len(values)):
        track.inputs[part.used[k]] = values[k]
    record.is_fused = True


@inner
def _prepare(track: NativeTrack, part: NativePart, record: Record, values: Vector) -> int:
    """Do what must precede the prediction to the row's stamp."""
    if part.role == SAMPLE:
        _take_input(track, part, record, values)
    if not part.still_below or Memory(track.memories[Row(track.row).part]).aside:
        return FINISHED
    now, heard = Now(track.now), Heard(track.heard[part.sensor])
    return watches.observe_stillness(now, heard, part, Row(track.row).stamp, values)


@inner
def _shape(track: NativeTrack, part: NativePart, record: Record, values: Vector) -> int:
    now, row, memory = Now(track.now), track.row, track.memories[Row(track.row).part]
    now.has_measurement = part.role == MEASUREMENT
    if part.role == GIVEN_POSE:
        return state.GIVEN
    if part.role == INPUT:
        _take_input(track, part, record, values)
    if part.shape:
        start, period = ROW_HEAD + part.stated, Heard(track.heard[part.sensor]).period
        given = row[ROW_HEAD:start], values, row[start + part.values :]
        made = call(part.shape, row, *given, memory, period)
        if made == NEEDS_ORIGIN:
            return state.ORIGIN
        record.has_jumped = Memory(memory).has_jumped
        if made == NOTHING_YET:
            now.has_measurement, record.is_fused = False, True
    if part.scrutiny.witness and (now.has_measurement or part.role == SAMPLE):
        call(track.testify, track, part)
    if part.still_below and now.standing_by == part.sensor:
        # Its zeros say that it stands, and nothing of its bias in motion.
        now.has_measurement, record.is_fused = False, True
    return FINISHED


@inner
def _measure(track: NativeTrack, part: NativePart, numbers: Vector, values: Vector) -> int:
    """Make z, u and the model's noise from the row."""
    row, record, size = Row(track.row), Record(numbers), len(part.used)
    rule, noise, count = NoiseRule(part.noise), part.model.noise, len(track.inputs)
    if part.noise:
        call(rule.apply, rule, track.row[_ROTATIONS : ROW_HEAD + part.stated])
        for i in range(size * size):
            flat(noise)[i] = row.noise_factor * flat(rule.covariance)[i]
        for k in range(size):
            growth = rule.growths[k] * values[rule.grows_with[k]]
            noise[k, k] += growth * growth if abs(growth) < part.limit else 0.0
        record.flaw, record.flawed_axes = Flaw(rule.flaw).problem, Flaw(rule.flaw).axes
    measured, impossible, possible = numbers[RECORD_HEAD + 4 + size + size * size :], 0, 0
    memory, heard = Memory(track.memories[row.part]), Heard(track.heard[part.sensor])
    for k in range(size):
        is_aside = memory.aside >> min(k, MOST_FLAWED_AXES) & 1
        is_wanted = not (is_aside or (part.noise and rule.left_out[k]))
        measured[k] = track.z[k] = values[part.used[k]] if is_wanted else math.nan
        measured[size + k] = noise[k, k] if k < len(noise) else math.nan
        if abs(measured[k]) < part.limit:
            possible += 1
        elif is_wanted:
            track.z[k], impossible = math.nan, impossible | 1 << min(k, MOST_FLAWED_AXES)
    if impossible:
        record.flaw, record.flawed_axes = _BAD_VALUE, impossible
    if not possible and (impossible or memory.aside):
        record.problem = _BAD_VALUE if impossible else _SET_ASIDE
        Now(track.now).has_measurement = False
        return FINISHED
    assign(track.u, track.inputs)
    if part.is_mounted:
        track.u[count], track.u[count + 1], track.u[count + 2] = row.position
        start = ROW_HEAD + part.stated + part.values
        assign(track.u[count + 3 :], track.row[start : start + part.arguments])
    if part.scrutiny.is_field:
        call(track.level_field, track, part)
    is_back = memory.fused_at > 0 and row.stamp - memory.fused_at > watches.patience(heard, part)
    Now(track.now).is_back = is_back
    return state.WATCHED if (is_back or memory.is_watched) and not row.is_withheld else FINISHED


@inner
def _update(track: NativeTrack, part: NativePart, numbers: Vector) -> int:
    now, row, record, size = Now(track.now), Row(track.row), Record(numbers), len(part.used)
    memory, was_forced, now.is_forced = Memory(track.memories[row.part]), now.is_forced, False
    is_trial = row.is_withheld or now.standing_by != NOBODY
    is_plain = not (was_forced or row.is_withheld)
    if is_trial or part.scrutiny.may_jump or part.scrutiny.is_field:
        steps.keep(track)
    if steps.update(track, part, row.part, was_forced):
        record.problem = _MODEL_ERROR
        return state.FAILURE
    if part.scrutiny.may_jump and is_plain:
        memory.surprises = (memory.surprises + 1) * watches.is_surprise(track.update, part)
        if 0 < memory.surprises <= _MOST_JUMPS:
            steps.undo(track)
            return state.JUMP
    if part.scrutiny.is_field and not row.is_withheld:
        is_trial = False
        if not call(track.judge_field, track, part, int(was_forced)):
            steps.undo(track)
            track.update[WEIGHT] = 0.0
    if is_trial and (row.is_withheld or watches.refutes_standing(track.update)):
        steps.undo(track)
        if not row.is_withheld:
            return state.CONTRADICTION
    assign(numbers[RECORD_HEAD:], track.update[: 4 + size + size * size])
    record.has_update, record.is_fused = True, track.update[WEIGHT] > 0.0 or row.is_withheld
    record.problem = 0 if record.is_fused else _DISTURBED if part.scrutiny.is_field else _GATE
    if record.problem == _DISTURBED:
        kept = FieldMemory(track.memories[row.part])
        is_now = kept.disturbed_at == row.stamp
        record.disturbance = is_now * (row.stamp - kept.disturbed_since) / SECOND
        return state.DISTURBANCE if record.disturbance > 1.0 else FINISHED
    if now.next_review != state.NEVER and not (now.is_seeking and part.scrutiny.follows_travel):
        call(track.weigh, track, part)
    return state.DOUBT if is_plain and (memory.is_in_doubt or not record.is_fused) else FINISHED


@inner
def _constrain(track: NativeTrack, index: int, record: Record) -> bool:
    """Fuse a measurement of zero that comes from no sensor, and say whether that could be done."""
    fill(track.z, 0.0)
    fill(track.u, 0.0)
    assign(track.u, track.inputs)
    if steps.update(track, NativePart(track.parts[index]), index, False):
        record.flaw = _MODEL_ERROR
        return False
    return True


@inner
def _stay(track: NativeTrack, record: Record) -> None:
    """Hold a lone IMU's velocity to zero, the more loosely the more it has lately swayed."""
    now, noise = Now(track.now), NativePart(track.parts[track.constraint]).model.noise
    for i in range(len(noise)):
        noise[i, i] = track.least_sway + now.sway
    if _constrain(track, track.constraint, record):
        velocity = track.update[INNOVATION : INNOVATION + len(noise)]
        now.sway += _SWAY_SHARE * (track.sway_weight * dot(velocity, velocity) - now.sway)


@inner
def _learn_from_standing(track: NativeTrack, period: float, record: Record) -> int:
    """Have the inertial model's sample, which should be gravity alone, correct its biases."""
    noise = NativePart(track.parts[track.stillness]).model.noise
    for i in range(len(noise)):
        noise[i, i] = track.stillness_noise[i] / period + 1e-12
    steps.keep(track)
    if _constrain(track, track.stillness, record) and watches.refutes_standing(track.update):
        steps.undo(track)
        return state.WAKE
    return FINISHED


@inner
def _close(track: NativeTrack, part: NativePart, record: Record) -> int:
    now, row = Now(track.now), Row(track.row)
    memory = Memory(track.memories[row.part])
    record.is_fused, now.is_taken = record.is_fused or now.is_taken, False
    if record.is_fused:
        memory.fused_at = row.stamp
    if len(part.travel_places) and not row.problem:
        steps.restart_travel(track, part, row.part)
        memory.is_travelling, memory.travel_start = True, row.stamp
    if now.verdict != FUSED and (record.is_fused or record.problem):
        now.verdict = FUSED if record.is_fused else record.problem
    if not part.is_last:
        return FINISHED
    record.verdict, now.verdict = now.verdict, 0
    if record.verdict == FUSED:
        now.is_started = now.is_started or part.starts_estimate != 0
        watches.hear(now, Heard(track.heard[part.sensor]), part, row.stamp)
    if row.stamp < now.next_constraint or not now.is_started:
        return FINISHED
    now.next_constraint = row.stamp + _CONSTRAINT_PERIOD
    if track.is_unaided:
        _stay(track, record)
    elif track.constraint and now.standing_by == NOBODY and not now.awaits_speed:
        _constrain(track, track.constraint, record)
    return state.SEARCH if now.is_seeking or now.awaits_speed else FINISHED


@inner
def _stage(track: NativeTrack, part: NativePart, numbers: Vector) -> int:
    now, row, record = Now(track.now), Row(track.row), Record(numbers)
    heard, stage = Heard(track.heard[part.sensor]), now.stage
    is_back = part.is_first and part.starts_estimate and row.stamp > heard.deadline
    if stage == state.PREDICTING or (stage == state.ARRIVING and is_back):
        if stage == state.PREDICTING and row.problem and part.role == SAMPLE:
            return FINISHED
        return _advance(track, row.stamp) or (state.RETURN if stage == state.ARRIVING else FINISHED)
    if stage == state.CLOSING:
        return _close(track, part, record)
    if stage == state.REVIEWING and part.is_last and now.is_started:
        return state.REVIEW if row.stamp >= now.next_review else FINISHED
    if row.problem:
        return FINISHED
    if stage == state.SCREENING and part.scrutiny.size:
        return int(call(track.screen, track, part, numbers))
    if stage == state.WATCHING and part.role == SAMPLE:
        return state.WATCHED if Memory(track.memories[row.part]).is_watched else FINISHED
    values = track.row[ROW_HEAD + part.stated :][: part.values]
    if stage == state.PREPARING:
        return _prepare(track, part, record, values)
    if stage == state.SHAPING:
        return _shape(track, part, record, values)
    if stage == state.MEASURING and now.has_measurement:
        return _measure(track, part, numbers, values)
    if stage == state.UPDATING and now.has_measurement:
        return _update(track, part, numbers)
    if stage == state.UPDATING and part.role == SAMPLE and now.standing_by != NOBODY:
        return _learn_from_standing(track, heard.period, record)
    return FINISHED


@kernel
def run(track: NativeTrack, rows: Matrix, records: Matrix, start: int, end: int, until: int) -> int:
    """Take the rows from `start`, or if that is negative go on; then predict `until` a stamp."""
    now, row = Now(track.now), Row(track.row)
    if start >= 0:
        now.cursor = start
    while now.cursor < end:
        numbers = records[now.cursor]
        if now.stage == state.NEW:
            assign(track.row, rows[now.cursor])
            fill(numbers[:RECORD_HEAD], 0.0)
            Record(numbers).problem, Record(numbers).was_seeking = row.problem, now.is_seeking
            row.is_withheld = row.is_withheld and not now.is_seeking
            now.stage = state.ARRIVING
            if not now.is_started:
                now.stamp = row.stamp
        while now.stage != state.DONE:
            stop = _stage(track, NativePart(track.parts[row.part]), numbers)
            now.stage += stop == FINISHED or stop > state.LAST_REPEATING_STOP
            if stop != FINISHED:
                return stop
        now.cursor, now.stage = now.cursor + 1, state.NEW
    return _advance(track, until) if now.is_started else FINISHED
