"""A channel: the part of a sensor's message that is fused in one update."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.core import MeasurementModel
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.health import Finding
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import Covariance
from kf_estimator.fusion.sensors.noise import NoiseRule
from kf_estimator.fusion.settings import SensorSettings, for_field
from kf_estimator.models.fields import ACCELERATION, POSE, TWIST
from kf_estimator.models.robot import Sensing, mounted, rotation_matrix

# No robot reads this much, and fusing it would wreck the estimate for good.
_LIMITS = {"velocity": 1e3, "angular_velocity": 1e2, "acceleration": 2e3}
_GATED_BY_DEFAULT = ("gnss", "position", "range", "landmark")
_DEFAULT_GATE = 0.9999
USUAL_TAIL = 5.0


def has_gate(settings: SensorSettings) -> bool:
    return has_default_gate(settings) or bool(settings.gate_sigmas) or (settings.gate or 1.0) < 1


def has_default_gate(settings: SensorSettings) -> bool:
    is_unset = settings.gate is None and settings.gate_sigmas is None
    return is_unset and settings.type in _GATED_BY_DEFAULT


class Measurement(NamedTuple):
    channel: Channel
    model: MeasurementModel
    value: Array
    arguments: tuple[float, ...]
    """What the model needs of this message; it follows the input in u."""
    finding: Finding | None


class Geometry(NamedTuple):
    """Where a sensor is, and the rotations of its message's first and second three axes."""

    position: Triple = rot.ZERO
    first: Quaternion = rot.IDENTITY
    second: Quaternion = rot.IDENTITY
    imu_position: Triple = rot.ZERO


AT_BASE = Geometry()


class Channel:
    """Turns a message's values into a measurement. The model is kept while nothing changes.

    Args:
        axes: of the values and covariance that it is given.
        names: what the settings call those axes; they differ for a differential pose.
        observes: the robot's states that it tells of.
    """

    def __init__(
        self,
        name: str,
        settings: SensorSettings,
        model: MeasurementModel,
        axes: Sequence[str],
        *,
        kind: Sensing | None = None,
        names: Sequence[str] = (),
        chosen: Sequence[str] = (),
        observes: Sequence[str] = (),
    ) -> None:
        names = names or axes
        self.name, self.kind, self.fields = name, kind, model.space.names
        self.observes = frozenset(observes or self.fields)
        self.position = rot.ZERO
        self.anchors = kind is not None and kind.reads == POSE
        """Whether its first reading tells where the robot is, or which way it faces."""
        self._used = [axes.index(field) for field in self.fields]
        self.names = tuple(names[index] for index in self._used)
        is_in_sensor_axes = settings.axes == "sensor" and names[0] in TWIST + ACCELERATION
        self._chosen = [each in chosen for each in names] if is_in_sensor_axes else None
        self._noise = NoiseRule(settings, names, self._used)
        self._limit = (
            max(for_field(_LIMITS, field, 1e8) for field in self.fields) if kind else 1e100
        )
        distances = [for_field(settings.gate_sigmas, each, math.inf) for each in self.names]
        gate = _DEFAULT_GATE if has_default_gate(settings) else settings.gate
        if gate or settings.tail or settings.gate_sigmas:
            model = model.with_outlier_rule(
                gate=gate, gate_sigmas=min(distances), tail=settings.tail
            )
        self._unplaced = self.model = model
        self._geometry: Geometry | None = None
        self._stated: Covariance = ()
        self._left_out: list[int] = []
        self._finding: Finding | None = None
        self._keeps_model_noise = False

    def keep_model_noise(self) -> None:
        """Leave the noise as a user's model has it, which may be a function or a distribution."""
        self._keeps_model_noise = True

    def measure(
        self,
        values: Sequence[float],
        stated: Covariance,
        geometry: Geometry = AT_BASE,
        arguments: tuple[float, ...] = (),
        noise_factor: float = 1.0,
    ) -> Measurement:
        """`values` are already in the fused axes; `stated` is still in the message's."""
        if geometry != self._geometry:
            self._place(geometry)
        stated = stated if self._noise.reads_message or stated is None else None
        if stated != self._stated and not self._keeps_model_noise:
            noise, self._finding = self._noise.covariance(stated)
            self.model, self._stated = self.model.with_checked_noise(noise), stated
        model, finding = self.model, self._finding
        if noise_factor != 1.0:
            model = model.with_checked_noise(model.noise * noise_factor)
        picked = [*map(values.__getitem__, self._used)]
        if not math.hypot(*picked) < self._limit:
            finding = self._leave_out_impossible(picked) or finding
        for index in self._left_out:
            picked[index] = math.nan
        return Measurement(self, model, np.array(picked), arguments, finding)

    def _leave_out_impossible(self, picked: list[float]) -> Finding | None:
        wanted = [i for i in range(len(picked)) if i not in self._left_out]
        bad = [i for i in wanted if not abs(picked[i]) < self._limit]
        detail = ", ".join(f"{self.names[i]} = {picked[i]:g}" for i in bad)
        if len(bad) == len(wanted):
            raise Unusable(Problem.BAD_VALUE, detail)
        for index in bad:
            picked[index] = math.nan
        return Finding(Problem.BAD_VALUE, f"{detail}, left out") if bad else None

    def _place(self, geometry: Geometry) -> None:
        self._geometry, self._stated, self.position = geometry, (), geometry.position
        if self.kind is None:
            return
        self.model = mounted(self._unplaced, geometry.position, geometry.imu_position)
        rotation = np.zeros((6, 6))
        rotation[:3, :3], rotation[3:, 3:] = map(rotation_matrix, (geometry.first, geometry.second))
        if self._chosen is not None:  # an axis counts if the chosen ones make up a fair share of it
            self._left_out = np.flatnonzero(
                self._noise.shares(self._chosen, rotation) < 0.25
            ).tolist()
        self._noise.turn(rotation, self._left_out)
