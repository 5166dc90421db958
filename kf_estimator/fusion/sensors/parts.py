"""The parts of a sensor's message. Each becomes one row; a channel is one that is measured."""

from __future__ import annotations

import functools
import math
import struct
from collections.abc import Callable, Sequence

import numpy as np

from kf_estimator.core import MeasurementModel, Space
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.native import Routine
from kf_estimator.core.results import INNOVATION
from kf_estimator.fusion import rows
from kf_estimator.fusion.problems import BY_CODE, Problem
from kf_estimator.fusion.readings import Covariance
from kf_estimator.fusion.rows import RECORD_HEAD, ROW_HEAD, Memory, NativePart, Record
from kf_estimator.fusion.sensors.noise import noise_rule
from kf_estimator.fusion.settings import SensorSettings, for_field
from kf_estimator.models.fields import ACCELERATION, POSE, TWIST
from kf_estimator.models.sensing import Sensing

Geometry = tuple[float, ...]
"""A row's position, first and second, side by side."""
AT_BASE: Geometry = rot.ZERO + rot.IDENTITY + rot.IDENTITY

Content = tuple[Sequence[float], Covariance, Geometry, Sequence[float]]
"""Values in the fused axes, the covariance as stated, the geometry, and the model's arguments."""
Reader = Callable[..., Content]
"""Takes a reading and its stamp. It raises Unusable if the reading lacks this part."""

# No robot reads this much, and fusing it would wreck the estimate for good.
_LIMITS = {"velocity": 1e3, "angular_velocity": 1e2, "acceleration": 2e3}


def of_no_message(*_: object) -> Content:
    """The reader of a part that belongs to no sensor."""
    raise TypeError("this part is not read from a message")


class Part:
    """One that is no measurement. For an input, `used` are the places that its values take in u."""

    def __init__(
        self, name: str, role: int, read: Reader, used: Sequence[int], arguments: int = 0
    ) -> None:
        self.name, self.role, self.read, self.used = name, role, read, list(used)
        self.stated_size, self.size, self.argument_count = 0, len(used), arguments
        self.memory: type[Memory] = Memory
        self.still_below, self.still_values = 0.0, 0
        """The robot stands while the first so many values average less than that."""
        self.levels = False
        """Whether it holds an accelerometer's force, from which the tilt can be taken."""
        self.sensor, self.index = "", 0

    @property
    def row_width(self) -> int:
        return ROW_HEAD + self.stated_size + self.size + self.argument_count

    @property
    def record_width(self) -> int:
        return RECORD_HEAD

    def take_place(self, sensor: str, index: int, table_width: int) -> None:
        self.sensor, self.index = sensor, index
        padding = 8 * (table_width - self.row_width)
        self._pack = struct.Struct(f"q{self.row_width - 1}d{padding}x").pack
        self._unstated = (0.0,) * self.stated_size

    def row(self, stamp: int, content: Content) -> bytes:
        values, stated, geometry, arguments = content
        stated = stated or self._unstated
        try:
            return self._pack(stamp, self.index, 0, 0, 1, *geometry, *stated, *values, *arguments)
        except struct.error:
            wanted = f"{self.size} values, with a covariance of {self.stated_size} numbers in a row"
            raise TypeError(f"{self.name} takes {wanted}, not {values} and {stated}") from None

    def refusal(self, stamp: int, problem: Problem) -> bytes:
        return self._pack(stamp, self.index, problem.code, *[0.0] * (self.row_width - 3))

    def values_of(self, table: Array) -> Array:
        """Return the values of a row, or of several."""
        start = ROW_HEAD + self.stated_size
        return table[..., start : start + self.size]

    def arguments_of(self, table: Array) -> Array:
        return table[..., self.row_width - self.argument_count : self.row_width]

    def native(self, domain: tuple[Space, Space]) -> NativePart:
        return NativePart(
            role=self.role,
            stated=self.stated_size,
            values=self.size,
            arguments=self.argument_count,
            used=self.used,
            limit=math.inf,
            still_below=self.still_below,
            still_values=self.still_values,
        )


class Channel(Part):
    """The part of a message that is fused, and gated, in one update.

    Args:
        axes: of the values and covariance that its reader gives.
        usual_sigma: by field, for a message that states none; or None, to leave the noise as the
            model has it, which may be a function or a distribution.
        names: what the settings call the axes; they differ for a differential pose.
        observes: the robot's states that it tells of.
    """

    def __init__(
        self,
        name: str,
        read: Reader,
        settings: SensorSettings,
        model: MeasurementModel,
        axes: Sequence[str],
        usual_sigma: Callable[[str], float] | None,
        *,
        kind: Sensing | None = None,
        names: Sequence[str] = (),
        chosen: Sequence[str] = (),
        observes: Sequence[str] = (),
    ) -> None:
        used = [axes.index(field) for field in model.space.names]
        super().__init__(name, rows.MEASUREMENT, read, used, kind.arguments if kind else 0)
        self.kind, self.fields, self.axis_names = kind, model.space.names, tuple(names or axes)
        self.names = tuple(self.axis_names[index] for index in used)
        self.stated_size, self.size = len(axes) ** 2 if read is not of_no_message else 0, len(axes)
        self.observes = frozenset(observes or self.fields)
        self.anchors = kind is not None and kind.reads == POSE
        """Whether its first reading tells where the robot is, or which way it faces."""
        self.loosens: frozenset[str] = frozenset()
        """The parts of the pose that it can only find by updates, from a wide prior."""
        self.shape: Routine | None = None
        """What finishes a row that depends on earlier ones; see `tracking.loop`."""
        self.travel: Sequence[str] = ()
        """The states that start from zero again after each of its readings."""
        self.has_own_pose = False
        """Whether a twist's arguments end in the pose of the same message, to compare it with."""
        self.usual_sigma, self._settings = usual_sigma, settings
        is_in_sensor_axes = settings.axes == "sensor" and self.axis_names[0] in TWIST + ACCELERATION
        self._chosen = [each in chosen for each in self.axis_names] if is_in_sensor_axes else []
        if usual_sigma is not None:  # an array of its own, into which the loop writes each row's
            model = model.with_checked_noise(np.eye(len(used)))
        distances = [for_field(settings.gate_sigmas, each, math.inf) for each in self.names]
        if settings.gate or settings.tail or settings.gate_sigmas:
            model = model.with_outlier_rule(
                gate=settings.gate, gate_sigmas=min(distances), tail=settings.tail
            )
        self.model = model

    @functools.cached_property
    def ungated(self) -> MeasurementModel:
        return self.model.with_outlier_rule()

    @property
    def record_width(self) -> int:
        return RECORD_HEAD + self.model.record_size + 2 * len(self.used)

    def updates_of(self, records: Array) -> Array:
        """Return the filter's own part of a record, or of several."""
        return records[..., RECORD_HEAD : RECORD_HEAD + self.model.record_size]

    def innovations_of(self, records: Array) -> tuple[Array, Array]:
        """Return the innovations and their variances."""
        size, updates = len(self.used), self.updates_of(records)
        return updates[..., INNOVATION : INNOVATION + size], updates[
            ..., INNOVATION + size :: size + 1
        ]

    def measured_of(self, records: Array) -> tuple[Array, Array]:
        """Return the measured values, and the variances of their noise."""
        size, start = len(self.used), RECORD_HEAD + self.model.record_size
        return records[..., start : start + size], records[..., start + size : start + 2 * size]

    def describe_flaw(self, record: Array) -> str:
        """Say what was wrong with a row that was tried."""
        head = Record(record)
        problem, bits = BY_CODE[head.flaw], head.flawed_axes
        if problem is Problem.BAD_VALUE:
            values = zip(self.names, self.measured_of(record)[0].tolist(), strict=True)
            bad = ", ".join(
                f"{name} = {z:g}" for k, (name, z) in enumerate(values) if bits >> k & 1
            )
            return bad if head.problem == head.flaw else f"{bad}, left out"
        if not bits or self.usual_sigma is None:
            return "it is asymmetric, indefinite or not finite; using its diagonal"
        names = (name for k, name in enumerate(self.axis_names) if bits >> k & 1)
        return "assuming sigma " + ", ".join(f"{name} {self.usual_sigma(name):g}" for name in names)

    def native(self, domain: tuple[Space, Space]) -> NativePart:
        space, limits = domain[0], (for_field(_LIMITS, field, 1e8) for field in self.fields)
        rule = self.usual_sigma and noise_rule(
            self._settings, self.axis_names, self.used, self.usual_sigma, self._chosen
        )
        return (
            super()
            .native(domain)
            .replace(
                shape=self.shape.address if self.shape else 0,
                noise=rule or 0,
                model=self.model.native(domain),
                ungated=self.ungated.native(domain),
                is_mounted=self.kind is not None,
                limit=max(limits) if self.kind else 1e100,
                travel_places=list(map(space.stored_index, self.travel)),
                travel_coordinates=list(map(space.index, self.travel)),
            )
        )
