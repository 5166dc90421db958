"""The numbers of a track: all that rows change, and the loop's working space."""

from __future__ import annotations

from kf_estimator.core.arrays import Indices
from kf_estimator.core.filters.gaussian import Method
from kf_estimator.core.native import Layout, Matrix, Stamp, Struct, Vector
from kf_estimator.core.rotations import Triple

NOBODY = -1
NEVER = 2**63 - 1
MOVING, STANDING, BLIND = range(3)  # a system's processes

# Why the loop stops. After the first three, it takes up the same stage of the row again.
(
    FINISHED,
    DEADLINE,  # sensors have gone stale
    ORIGIN,  # a source's frame must be tied to the world
    CONTRADICTION,  # a measurement refutes that the robot stands; it was undone
    JUMP,  # a pose is far from the estimate; its update was undone
    REPEAT,  # a sensor that is never still has repeated itself
    BLOW,  # the inertial model's sample changed too suddenly to be believed
    DISTURBANCE,  # the magnetic field has not been the Earth's for a second or more
    REVIEW,  # a second has passed
    RETURN,  # its sensor was stale
    WATCHED,  # a policy has asked to see it
    STAND,
    WAKE,
    DOUBT,  # the gate rejected it, or has lately rejected its like
    FAILURE,  # a model gave no number
    SEARCH,  # the hypotheses may agree by now, or the speed be known
    GIVEN,  # the operator has given a pose
) = range(17)
LAST_REPEATING_STOP = CONTRADICTION

# The stages of a row.
NEW, ARRIVING, SCREENING, WATCHING, PREPARING, PREDICTING = range(6)
SHAPING, MEASURING, UPDATING, CLOSING, REVIEWING, DONE = range(6, 12)


class Now(Layout):
    stamp: Stamp
    time: float
    """The filter's, in seconds from its start."""
    is_started: bool
    is_hosted: bool
    """Whether the filter is one that Python steps, and not the Gaussian one in `mean`."""
    is_seeking: bool
    """Whether several headings or places are being tried."""
    standing_by: int
    """The sensor that says the robot stands, or NOBODY."""
    woke_at: Stamp
    next_constraint: Stamp
    awaits_speed: bool
    """Whether no side slip must wait, as it would be linearised about a wrong velocity."""
    sway: float
    """What a lone IMU's recent velocity adds to the variance of its constraint."""
    next_review: Stamp
    moved_at: Stamp
    travelled: float
    turned: float
    """In all, by every sensor of rates: they grow if, and only if, some sensor feels motion."""
    failed_step: float
    """The seconds of the last prediction, if it could not be made."""

    cursor: int
    stage: int
    has_measurement: bool
    is_taken: bool
    """Whether a policy has used the row in place of an update."""
    is_back: bool
    """Whether the row is its part's first after a silence."""
    is_forced: bool
    """Whether the row is to pass its gate whatever it says."""
    verdict: int
    """Of the reading's parts so far."""


class Heard(Layout):
    """What is kept of each sensor."""

    last: Stamp
    deadline: Stamp
    period: float
    readings: int
    is_stale: bool
    has_just_expired: bool
    motion: float
    """The track's travel and turn, added up, when it was last heard."""

    still_count: int
    still_since: Stamp
    still_last: Stamp
    still_first: Triple
    still_second: Triple
    """The running average of its values, while they are small."""


class NativeTrack(Struct):
    parts: Indices  # addresses, as are the processes
    processes: Indices
    constraint: int  # the number of this part, or zero if there is none
    stillness: int
    stillness_noise: Vector  # variances at a period of one second
    needs_input: int
    is_unaided: int
    least_sway: float
    sway_weight: float

    method: Method
    restart: int
    host: int  # the function by which Python steps any other filter
    journal: int  # a smoother's routine, or zero
    journal_state: int
    screen: int  # the routines of `screening` and `testimony`
    testify: int
    weigh: int
    level_field: int  # those of `compassing`, or zero
    judge_field: int

    now: Vector
    heard: Matrix
    memories: Matrix
    screens: Matrix
    testimonies: Matrix  # two for each part: its own, and that of its message's pose
    fits: Matrix
    inputs: Vector
    mean: Vector
    spread: Matrix

    row: Vector
    z: Vector
    u: Vector
    update: Vector
    kept_mean: Vector
    kept_spread: Matrix
    cross: Matrix
