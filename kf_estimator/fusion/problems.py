"""Everything that can go wrong with an input, each with its remedy."""

from __future__ import annotations

import enum
from typing import NamedTuple


class Problem(enum.Enum):
    """A label and a remedy. docs/troubleshooting.md lists them all."""

    def __init__(self, label: str, remedy: str) -> None:
        self.label, self.remedy = label, remedy
        self.code = len(type(self).__members__) + 1
        """What stands for it in a row or a record."""

    NO_DATA = "no data", "check that the driver publishes on this topic"
    NO_PUBLISHER = "no publisher", "start the driver, or correct the sensor's topic"
    WRONG_TYPE = "wrong message type", "correct the sensor's type or topic"
    INCOMPATIBLE_QOS = "incompatible QoS", "set reliable: false, or change the publisher's QoS"
    MALFORMED = "malformed message", "check that publisher and estimator use the same definition"
    NO_FIELD = "no such field", "correct the sensor's fields"
    OVERLOAD = "overload", "lower the sensors' rates, frequency or particles"
    DISABLED = "disabled", "set enabled: true to use it"
    PAUSED = "paused", "nothing, if that is meant"
    BEFORE_RESET = "before the reset", "nothing; the estimate started again after its stamp"
    LATCHED = "latched pose", "nothing, unless the robot has moved since; it was taken as current"
    STALE = "stale", "check the driver; raise timeout if the silence is normal"

    ZERO_STAMP = "zero stamp", "have the driver fill in header.stamp"
    FUTURE_STAMP = "stamp in the future", "synchronise the clocks, or set time_offset"
    TOO_LATE = "too late", "raise history, synchronise the clocks, or set time_offset"
    WRONG_CLOCK = "stamp on another clock", "give all nodes one use_sim_time, or set own_clock"
    REPEATED_STAMP = "repeated stamp", "check for two publishers, or a driver whose clock froze"
    NO_CLOCK = "no /clock", "play the bag with --clock, or set use_sim_time to false"
    CLOCK_JUMP = "clock jumped", "nothing, if a bag looped; the estimate started again"
    CLOCK_STEP = "clock was set", "nothing, if NTP did that; the estimate went on where it was"

    NO_TRANSFORM = "missing transform", "publish it, or give the sensor a mount"
    NO_WORLD_TRANSFORM = (
        "pose in another frame",
        "set world_frame to it, publish the transform, or use mode: relative or differential",
    )
    NO_ODOM_TRANSFORM = "no odom transform", "publish odom->base, or set local_odometry: true"
    OLD_TRANSFORM = "old transform", "check its broadcaster; if it is fixed, put it on /tf_static"
    OTHER_BROADCASTER = "another broadcaster", "switch off its transform, or set publish_tf: false"

    BAD_VALUE = "impossible value", "mend the driver, or leave the field out"
    BAD_QUATERNION = "bad quaternion", "mend the driver, or leave roll, pitch and yaw out"
    ABSENT = "part marked absent", "leave its fields out"
    EMPTY = "nothing to read", "nothing, if that is usual; the sensor's `read` returned None"
    NO_FIX = "no fix", "the receiver's status says so; give the antenna a view of the sky"
    OUT_OF_RANGE = "out of range", "nothing, if the beacon is far; else correct the driver's limits"
    FAR_DATUM = "far from the datum", "check that the datum is latitude, then longitude"
    UNKNOWN_LANDMARK = "unknown landmark", "add it to landmarks"
    UNKNOWN_COVARIANCE = "zero covariance", "set the sensor's noise, or run tune"
    BAD_COVARIANCE = "bad covariance", "mend the driver, or set the sensor's noise"
    GRAVITY = "gravity does not fit", "check the IMU's mount, units, convention and has_gravity"
    SOURCE_JUMP = "source jumped", "nothing, if its driver restarted; the estimate went on smoothly"
    SUDDEN = "sudden change", "nothing; such a change is believed when the next reading confirms it"
    ABSURD = "absurd sample", "mend the driver, whose counter may wrap; the sample was not used"
    INVALID = "marked invalid", "see why its driver has lost track; these readings are not used"
    FROZEN = "frozen values", "check the driver and its link; the repeats are not used"
    DISTURBED = "disturbed field", "keep it away from iron and motors; it is not used meanwhile"

    CONTRADICTS = "contradicts itself", "mend the driver, or fuse the part that is right"
    SET_ASIDE = "set aside", "check its units, sign, mount and grip; it is used once it agrees"
    DISAGREES = "sensors disagree", "check the units, sign and mount of both"
    UNFUSED_MOTION = "motion that is not fused", "add the field, under a model that has it"
    IMPLAUSIBLE = "implausible calibration", "check its units and those of the other sensors"
    MISFIT = "does not fit the estimate", "check these sensors; raise their noise, or run tune"
    RELOCALISED = "pose jumped", "nothing, if its localiser found itself; the estimate followed"

    GATE = "rejected by the gate", "if this is most readings, raise the sensor's noise or run tune"
    RECOVERED = "estimate moved to the sensor", "if this recurs, raise process_noise or run tune"
    MODEL_ERROR = "model failed", "mend the model; the step was undone"
    LOST_TRACK = "particles lost track", "raise the noise or particles, or set a gate"
    UNOBSERVED = "unobserved state", "add a sensor or a field for it"
    NO_HEADING = "heading unknown", "check the IMU's mount and the noise, or add a heading sensor"
    COASTING = "coasting", "check the sensors; the estimate holds still and its covariance grows"
    STATE_FILE = "state file unusable", "check the path; the estimator runs without it"


BY_CODE = {problem.code: problem for problem in Problem}


class Finding(NamedTuple):
    problem: Problem
    detail: str = ""

    def __str__(self) -> str:
        detail = f" ({self.detail})" if self.detail else ""
        return f"{self.problem.label}{detail}: {self.problem.remedy}"


class Unusable(Exception):  # noqa: N818 - it reads as a verdict: `raise Unusable(...)`
    """A reading, or a part of one, cannot be used."""

    def __init__(self, problem: Problem, detail: str = "") -> None:
        super().__init__(problem, detail)
        self.problem, self.detail = problem, detail
