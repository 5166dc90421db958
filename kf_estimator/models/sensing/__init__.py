"""What each kind of sensor reads, written once for all robot models, each with its exact Jacobian.

Vectors are in the base's axes at the sensor's place, unless they are the world's. Each routine
works out all its axes and gives those selected, each times its scale state. What belongs to one
message, such as the mount and a beacon's position, follows the model's input in u.
"""

from __future__ import annotations

from typing import NamedTuple

from kf_estimator.core.native import Routine
from kf_estimator.models import fields
from kf_estimator.models.sensing import magnetic, motions, places


class Sensing(NamedTuple):
    """A kind of measurement."""

    routine: Routine
    jacobian: Routine | None
    axes: tuple[str, ...]
    """What the routine works out."""
    reads: tuple[str, ...]
    """The robot's states that it depends on."""
    arguments: int
    """How many numbers it takes of each message."""


_MOTION = fields.ORIENTATION + fields.TWIST
_FELT = ("roll", "pitch", *fields.TWIST, *fields.ACCELERATION)

POSE = Sensing(places.pose, places.pose_jacobian, fields.POSE, fields.POSE, 4)
DISTANCE = Sensing(places.distance, places.distance_jacobian, ("range",), fields.POSE, 4)
SIGHTING = Sensing(places.sighting, places.sighting_jacobian, fields.SIGHTING, fields.POSE, 3)
TWIST = Sensing(motions.twist, motions.twist_jacobian, fields.TWIST, fields.TWIST, 1)
WORLD_VELOCITY = Sensing(
    motions.world_velocity, motions.world_velocity_jacobian, fields.VELOCITY, _MOTION, 0
)
ACCELERATION = Sensing(
    motions.acceleration,
    motions.acceleration_jacobian,
    fields.ACCELERATION + fields.ANGULAR_VELOCITY,
    _FELT,
    1,
)
FIELD = Sensing(magnetic.field, magnetic.field_jacobian, fields.MAGNETIC_FIELD, ("yaw",), 6)
