"""What passes from the sensors to the loop, and from the loop to health, the report and tuning.

A reading is one row for each of its sensor's parts, and the loop writes one record for each row.
Both are rows of a table of plain numbers.
"""

from __future__ import annotations

from kf_estimator.core.arrays import Indices
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Layout, Matrix, Stamp, Struct
from kf_estimator.core.rotations import Quaternion, Triple

# What a part is: a measurement; an input from now on; an input that covers the time up to now; or
# a pose that the operator gives.
MEASUREMENT, INPUT, SAMPLE, GIVEN_POSE = range(4)

# What a part's `shape` makes of a row.
SHAPED, NOTHING_YET, NEEDS_ORIGIN = range(3)

# What a part tells of the motion, apart from any filter: nothing; rates in the base's axes; a
# force, which rates may precede; its velocity in the world; its pose; or its position alone.
NO_WITNESS, RATES, FORCE, WORLD_RATES, POSES, PLACES = range(6)

FUSED = -1


class Row(Layout):
    """The stated covariance, the values and the model's arguments follow."""

    stamp: Stamp
    part: int
    problem: int
    """The code of why its sensor could make nothing of it, or zero."""
    is_withheld: bool
    """Whether it is only compared with the estimate, as a test of that."""
    noise_factor: float
    position: Triple
    """The sensor's, on the base."""
    first: Quaternion
    second: Quaternion
    """What turns the first and the second three axes of the stated covariance into those fused."""


class Record(Layout):
    """The filter's own record follows, then the measured values and their noise's variances."""

    is_fused: bool
    has_update: bool
    problem: int
    """The code of why it was refused, or zero."""
    flaw: int
    """The code of what was wrong with it though it was tried, or zero."""
    flawed_axes: int
    """A bit for each."""
    has_jumped: bool
    absurd_value: float
    """That of the sample before, if this one has refuted it; else zero."""
    absurd_axis: int
    disturbance: float
    """For how many seconds the magnetic field has been disturbed, if it is now."""
    was_seeking: bool
    verdict: int
    """On a reading's last row: FUSED if any part was, else the last problem."""


class Memory(Layout):
    """What the track keeps for a part, and rewinds. A part that needs more declares a subclass."""

    is_watched: bool
    """Whether a policy wants to see its next measurement first."""
    is_in_doubt: bool
    """Whether one wants to see its next update, even if that is accepted."""
    has_jumped: bool
    is_travelling: bool
    travel_start: Stamp
    fused_at: Stamp
    aside: int
    """A bit for each measured field that is only compared with other sensors', and not fused."""
    surprises: int
    """How many updates in a row were far from the estimate."""


class FieldMemory(Memory):
    disturbed_since: Stamp
    disturbed_at: Stamp
    tried_at: Stamp
    calm_reading: Triple
    calm_attitude: Quaternion
    """The latest reading that was not taken in a fast turn, and the estimate's attitude then."""
    turned_at: Stamp
    turned_to: Triple
    """The reading when it last differed clearly from that before."""


class GivenPose(Layout):
    """The values of a row that puts the robot somewhere."""

    position: Triple
    attitude: Quaternion
    covariance: tuple[(float,) * 36]  # type: ignore[valid-type]


class StepLimit(Layout):
    """How far one value may change from one sample to the next, and be believed at once."""

    axis: int
    at_once: float
    per_second: float
    most: float
    harmless: float
    """Any change is believed that would add up to no more than this by the next sample."""


class Scrutiny(Struct):
    """How a part's readings are screened and compared; `systems.scrutiny` chooses."""

    start: int  # of the numbers in its row that a live sensor changes
    size: int
    zeros: int  # so many of them, if zero under a huge variance, mean that the sensor is lost
    recall: int  # with how many earlier readings they are compared
    follows_travel: int  # whether they must change when the robot does so
    follows_turn: int
    step_limits: Matrix
    has_gate: int
    witness: int
    has_own_pose: int  # whether the message's pose follows the model's argument
    may_jump: int
    is_field: int  # whether `tracking.compassing` prepares and judges its updates


class NativePart(Struct):
    """A part of a sensor's message, as the loop sees it."""

    role: int
    sensor: int
    is_first: int
    is_last: int
    timeout: float
    starts_estimate: int

    stated: int  # how many numbers a row holds of each
    values: int
    arguments: int
    used: Indices  # the values that are measured, or the inputs that they are
    still_below: float
    still_values: int

    shape: int  # a routine that finishes a row from the part's memory, or zero
    noise: int  # the address of its noise rule, or zero if the model keeps its own
    model: NativeModel
    ungated: NativeModel
    is_mounted: int
    limit: float
    travel_places: Indices
    travel_coordinates: Indices
    scrutiny: Scrutiny
    first_fit: int  # its first field's row among the track's `fits`


ROW_HEAD, RECORD_HEAD = Row.WIDTH, Record.WIDTH
