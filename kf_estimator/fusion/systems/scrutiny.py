"""Which checks suit a part. They follow from what it measures, so no sensor has to ask for them."""

from __future__ import annotations

import math

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion import rows
from kf_estimator.fusion.rows import ROW_HEAD, Scrutiny, StepLimit
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.sensors.imu import INERTIAL_FIELDS
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.sensors.pose_shapes import Posed, PoseMemory
from kf_estimator.models import fields, sensing

MOST_RECALLED = 16

# As `StepLimit` has them. Wheels give no more than 3 g. A turn rate's
# limit stays below 2π per second, which is a wrapped angle at 1 Hz. Over 4 g is a blow or a fault.
_STEP_LIMITS = {
    "velocity": (1.0, 30.0, math.inf, 0.01),
    "angular_velocity": (1.0, 30.0, 4.0, 0.02),
    "acceleration": (40.0, 0.0, 40.0, 0.4),
}


def witness_kind(part: Part) -> int:
    if not isinstance(part, Channel):
        return rows.FORCE if part.role == rows.SAMPLE else rows.NO_WITNESS
    if part.kind is not sensing.POSE:
        kinds = {
            sensing.TWIST: rows.RATES,
            sensing.ACCELERATION: rows.FORCE,
            sensing.WORLD_VELOCITY: rows.WORLD_RATES,
        }
        return kinds.get(part.kind, rows.NO_WITNESS) if part.kind else rows.NO_WITNESS
    if "yaw" in part.fields:
        return rows.POSES
    return rows.PLACES if {"px", "py"} <= set(part.fields) else rows.NO_WITNESS


def scrutiny_of(sensor: Sensor, part: Part) -> Scrutiny:
    if part.role == rows.INPUT:  # a command may be constant, and as sudden as it likes
        return Scrutiny()
    start, witness = ROW_HEAD + part.stated_size, witness_kind(part)
    if not isinstance(part, Channel):
        limits = _step_limits(dict(enumerate(INERTIAL_FIELDS)))
        return Scrutiny(
            start=start, size=len(limits), recall=1, step_limits=limits, witness=witness
        )
    has_gate = sensor.has_gate(sensor.settings)
    plain = Scrutiny(start=start, size=part.size, recall=1, witness=witness, has_gate=has_gate)
    if part.memory is PoseMemory:
        has_position = not {"px", "py"}.isdisjoint(part.names)
        return plain.replace(
            start=start + part.size + Posed.place("position"),
            size=Posed.place("world_position") - Posed.place("position"),
            zeros=3 * has_position,
            follows_travel=has_position,
            follows_turn="yaw" in part.names,
            may_jump=has_position and part.anchors and not (has_gate or sensor.settings.tail),
        )
    if part.kind in (sensing.DISTANCE, sensing.SIGHTING):  # beacons take turns
        size = part.size + part.argument_count
        return plain.replace(size=size, recall=MOST_RECALLED, follows_travel=True)
    if part.kind is sensing.FIELD:
        return plain.replace(follows_turn=True, is_field=True)
    if witness in (rows.NO_WITNESS, rows.PLACES):
        return plain.replace(follows_travel=witness == rows.PLACES)
    return plain.replace(
        zeros=part.size * (witness != rows.WORLD_RATES),
        step_limits=_step_limits(dict(zip(part.used, part.fields, strict=True))),
        has_own_pose=part.has_own_pose,
    )


def _step_limits(names: dict[int, str]) -> Array:
    limits = [(axis, *_STEP_LIMITS[fields.GROUP_OF[name]]) for axis, name in names.items()]
    return np.reshape(limits, (-1, StepLimit.WIDTH))
