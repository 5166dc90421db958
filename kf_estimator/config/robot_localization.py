"""robot_localization's parameters as ours. docs/migration.md lists where results differ."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Mapping

import numpy as np

from kf_estimator.config.schema import Scalar, hints, scalar
from kf_estimator.core.arrays import Array, covariance_fault
from kf_estimator.fusion.settings import ConfigError, Settings, suggest
from kf_estimator.models import fields

STATE = fields.POSE + fields.TWIST + fields.ACCELERATION
SENSOR_KEY = re.compile(r"(odom|pose|twist|imu)(\d+)(?:_(\w+))?")

Warn = Callable[[str, str], None]
"""Takes a key and a remark about it."""

_DEFAULT_NOISE = (
    0.05,
    0.05,
    0.06,
    0.03,
    0.03,
    0.06,
    0.025,
    0.025,
    0.04,
    0.01,
    0.01,
    0.02,
    0.01,
    0.01,
    0.015,
)
_SENSOR_TYPES = {"odom": "odometry", "pose": "pose", "twist": "twist", "imu": "imu"}
_OFFERS = {
    "odom": fields.POSE + fields.TWIST,
    "pose": fields.POSE,
    "twist": fields.TWIST,
    "imu": fields.ORIENTATION + fields.ANGULAR_VELOCITY + fields.ACCELERATION,
}
_GATES: dict[str, dict[str, tuple[str, ...]]] = {
    "odom": {"pose_rejection_threshold": fields.POSE, "twist_rejection_threshold": fields.TWIST},
    "pose": {"rejection_threshold": fields.POSE},
    "twist": {"rejection_threshold": fields.TWIST},
    "imu": {
        "pose_rejection_threshold": fields.POSE,
        "twist_rejection_threshold": fields.TWIST,
        "linear_acceleration_rejection_threshold": fields.ACCELERATION,
    },
}
_SENSOR_SUFFIXES = (
    *("config", "queue_size", "differential", "relative", "nodelay", "pose_use_child_frame"),
    "remove_gravitational_acceleration",
)
_RENAMED = {
    "transform_time_offset": "tf_time_offset",
    "gravitational_acceleration": "gravity",
    "dynamic_process_noise_covariance": "speed_scaled_noise",
}
_FRAMES = {
    "map_frame": ("map_frame", "map"),
    "odom_frame": ("odom_frame", "odom"),
    "base_link_frame": ("base_frame", "base_link"),
    "world_frame": ("world_frame", ""),
    "base_link_frame_output": ("output_base_frame", ""),
}
# What these switch on is always so here, or has no counterpart.
_WITHOUT_EFFECT = (
    *("transform_timeout", "predict_to_current_time", "permit_corrected_publication"),
    *("reset_on_time_jump", "print_diagnostics", "debug_out_file", "stamped_control"),
    *("smooth_lagged_data", "clear_params"),
)
_CONTROL = {
    "acceleration_gains": "gain",
    "acceleration_limits": "limit",
    "deceleration_gains": "brake_gain",
    "deceleration_limits": "brake_limit",
}
_OTHERS = (
    *("two_d_mode", "tf_prefix", "sensor_timeout", "history_length", "debug", "filter_type"),
    *("initial_state", "process_noise_covariance", "initial_estimate_covariance"),
    *("use_control", "control_timeout", "control_config"),
)
KEYS = (*_RENAMED, *_FRAMES, *_WITHOUT_EFFECT, *_CONTROL, *_OTHERS)


def is_robot_localization(values: Mapping[str, object]) -> bool:
    return any(SENSOR_KEY.fullmatch(key) for key in values)


def translate(values: Mapping[str, object], warn: Warn) -> dict[str, object]:
    """Return our dotted keys. Keys of ours among the values are kept, and have the last word."""
    return _Translation(values, warn).result


class _Translation:
    def __init__(self, values: Mapping[str, object], warn: Warn) -> None:
        self._values = {key: value for key, value in values.items() if value is not None}
        self._warn = warn
        self._used = set(KEYS)
        self._fused: set[str] = set()
        self._absolute: set[str] = set()
        is_planar = self._get("two_d_mode", False)
        self._states = fields.PLANAR if is_planar else STATE
        self.result: dict[str, object] = {"model": "planar" if is_planar else "rigid_body"}
        self._general()
        for kind in _SENSOR_TYPES:
            for number in itertools.takewhile(
                lambda n, kind=kind: f"{kind}{n}" in self._values,  # type: ignore[misc]
                itertools.count(),
            ):
                self._sensor(kind, f"{kind}{number}")
        if not self._fused:
            raise ConfigError(
                "", "no sensor is fused: give odom0 (or imu0, ...) and its _config mask"
            )
        self._noise()
        self._start()
        if self._get("use_control", False):
            self._control()
        self._leftovers()

    def _get(self, key: str, default: Scalar) -> Scalar:
        return scalar(type(default), self._values.get(key, default), key)

    def _list(self, key: str, kind: type[Scalar]) -> list[Scalar]:
        given = self._values.get(key, [])
        if not isinstance(given, list | tuple):
            raise ConfigError(key, f"it takes a list, not {given!r}")
        return [scalar(kind, item, key) for item in given]

    def _general(self) -> None:
        result, prefix = self.result, self._get("tf_prefix", "").strip("/")
        if "filter_type" in self._values:
            result["filter"] = self._get("filter_type", "")
        result.update(
            {ours: self._values[key] for key, ours in _RENAMED.items() if key in self._values}
        )
        result["publish_acceleration"] = False
        for key, (ours, default) in _FRAMES.items():
            frame = self._get(key, default).lstrip("/")
            frame = f"{prefix}/{frame}" if prefix and frame else frame
            if frame != default:
                result[ours] = frame
        history = abs(self._get("history_length", 0.0))
        if history > Settings.history:
            result["history"] = min(history, 60.0)
        if self._get("debug", False):
            self._warn("debug", "no trace file is written; `replay --report` shows what happened")

    def _sensor(self, kind: str, name: str) -> None:
        self._used |= {name, *(f"{name}_{suffix}" for suffix in (*_SENSOR_SUFFIXES, *_GATES[kind]))}
        chosen = self._mask(kind, name)
        if not chosen:
            self._warn(
                f"{name}_config", f"it selects nothing that can be fused, so {name} is unused"
            )
            return
        sensor: dict[str, object] = {"type": _SENSOR_TYPES[kind], "topic": self._get(name, "")}
        posed = [field for field in chosen if field in fields.POSE and field in self._states]
        moving = [field for field in chosen if field not in fields.POSE]
        groups = {fields.GROUP_OF[field] for field in moving}
        is_whole = all(f in moving for group in groups for f in fields.GROUPS[group] if f in STATE)
        if moving and not is_whole and (kind != "odom" or set(moving) & set(self._states)):
            sensor["axes"] = "sensor"
        else:
            moving = [field for field in moving if field in self._states]
        sensor["fields"] = fused = posed + moving
        if not fused:
            self._warn(f"{name}_config", f"two_d_mode leaves nothing of it, so {name} is unused")
            return

        is_differential, is_relative = (
            self._get(f"{name}_{m}", False) for m in ("differential", "relative")
        )
        if is_differential and is_relative:
            self._warn(f"{name}_relative", "differential is set too, and wins")
        if posed and is_differential:
            sensor.update(mode="differential", differential_noise="robot_localization")
        elif posed and is_relative:
            sensor["mode"] = "relative"
        else:
            self._absolute.update(posed)
        self._fused.update(fused)
        if kind == "odom" and posed and not self._get(f"{name}_pose_use_child_frame", False):
            sensor["pose_of_base"] = True
        if "acceleration" in groups and not self._get(
            f"{name}_remove_gravitational_acceleration", False
        ):
            sensor["has_gravity"] = False
        if "vx" in chosen:
            sensor["still_below"] = 0.0
        for suffix, gated in _GATES[kind].items():
            threshold = self._get(f"{name}_{suffix}", 1e9)
            for group in dict.fromkeys(fields.GROUP_OF[f] for f in fused if f in gated):
                if threshold < 1e9:
                    sensor[f"gate_sigmas.{group}"] = threshold
        if self._get("sensor_timeout", 0.0) > 0.5:
            sensor["timeout"] = min(self._get("sensor_timeout", 0.0), 1e6)
        if self._get(f"{name}_queue_size", 0) > 200:
            sensor["queue_size"] = min(self._get(f"{name}_queue_size", 0), 100_000)
        self.result.update({f"sensors.{name}.{key}": value for key, value in sensor.items()})

    def _mask(self, kind: str, name: str) -> list[str]:
        key = f"{name}_config"
        mask = self._list(key, bool) if key in self._values else [False] * 15
        if len(mask) != 15:
            raise ConfigError(key, f"it has {len(mask)} entries; it takes 15: {', '.join(STATE)}")
        selected = list(itertools.compress(STATE, mask))
        if absent := [field for field in selected if field not in _OFFERS[kind]]:
            self._warn(key, f"it selects {', '.join(absent)}, which that message does not hold")
        return [field for field in selected if field in _OFFERS[kind]]

    def _covariance(self, key: str, default: tuple[float, ...]) -> Array:
        values = np.array(self._list(key, float) if key in self._values else default)
        if len(values) not in (15, 225):
            raise ConfigError(
                key, f"it has {len(values)} numbers; it takes 225, or 15 for the diagonal"
            )
        matrix = np.diag(values) if len(values) == 15 else values.reshape(15, 15)
        if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
            self._warn(key, "it is not symmetric, as when a number slips a column; using the mean")
        kept = [STATE.index(name) for name in self._states]
        matrix = (matrix + matrix.T)[np.ix_(kept, kept)] / 2
        if fault := covariance_fault(matrix):
            raise ConfigError(key, f"the matrix {fault}")
        return matrix

    def _spread(self, matrix: Array, sigma_key: str, correlation_key: str) -> None:
        sigmas, names = np.sqrt(matrix.diagonal()), self._states
        for name, sigma in zip(names, sigmas.tolist(), strict=True):
            self.result[f"{sigma_key}.{name}"] = min(float(f"{sigma:.4g}"), 1e6)
        for i, j in np.argwhere(np.triu(matrix, 1)):
            correlation = float(np.clip(matrix[i, j] / (sigmas[i] * sigmas[j]), -1, 1))
            self.result[f"{correlation_key}.{names[i]}.{names[j]}"] = correlation

    def _noise(self) -> None:
        noise = self._covariance("process_noise_covariance", _DEFAULT_NOISE)
        self._spread(noise, "process_noise", "process_correlation")

    def _start(self) -> None:
        """There the initial state holds until a first measurement overwrites it."""
        self.result["assume_start"] = True
        covariance = self._covariance("initial_estimate_covariance", (1e-9,) * 15)
        self._spread(covariance, "initial_sigma", "initial_correlation")
        state = self._list("initial_state", float)
        if len(state) not in (0, 15):
            self._warn("initial_state", f"it has {len(state)} numbers, not 15, and is ignored")
        start = dict(zip(STATE, state if len(state) == 15 else [0.0] * 15, strict=True))
        for name in self._states:
            # Without a given heading, one would be sought from the motion.
            if start[name] or (name == "yaw" and self._absolute & {"px", "yaw"} == {"px"}):
                self.result[f"initial_state.{name}"] = start[name]
        if scalar(float, self.result["initial_sigma.yaw"], "yaw") > math.pi:
            self.result["initial_sigma.yaw"] = math.pi

    def _control(self) -> None:
        mask = self._list("control_config", bool)
        if len(mask) not in (0, 6):
            raise ConfigError("control_config", f"it has {len(mask)} entries; it takes 6")
        axes = [axis for axis in itertools.compress(fields.TWIST, mask) if axis in self._states]
        if measured := [axis for axis in axes if f"a{axis[1:]}" in self._fused]:
            self._warn(
                "control_config", f"an accelerometer is fused, so {measured} follow no command"
            )
        axes = [axis for axis in axes if axis not in measured]
        if not axes:
            self._warn("use_control", "control_config leaves no axis, so control is off")
            return
        timeout = self._get("control_timeout", 0.0)
        if not timeout:
            self._warn("use_control", "without a control_timeout, every command counts as a stop")
        sensor = {"type": "command", "topic": "cmd_vel", "fields": axes, "timeout": timeout}
        sensor.update({"stop_on_timeout": True, "gain.others": 1.0})
        for key, ours in _CONTROL.items():
            given = self._list(key, float)
            if len(given) == 6:
                chosen = {axis: given[fields.TWIST.index(axis)] for axis in axes}
                sensor.update({f"{ours}.{axis}": value for axis, value in chosen.items()})
            elif given:
                self._warn(key, f"it has {len(given)} numbers, not 6, and is ignored")
        if "gain.others" in sensor and all(f"gain.{axis}" in sensor for axis in axes):
            del sensor["gain.others"]
        self.result.update({f"sensors.control.{key}": value for key, value in sensor.items()})

    def _leftovers(self) -> None:
        ours = hints(Settings)
        for key, value in self._values.items():
            if key in self._used:
                continue
            match = SENSOR_KEY.fullmatch(key)
            if key.split(".")[0] in ours:
                self.result = {k: v for k, v in self.result.items() if not k.startswith(f"{key}.")}
                self.result[key] = value
            elif match and match[1] + match[2] not in self._used:
                is_named = match[1] + match[2] in self._values
                if not (match[3] and is_named):
                    self._warn(key, f"it is ignored: sensors count from {match[1]}0 without a gap")
            else:
                self._warn(
                    key, f"there is no such key; {suggest(key, [*sorted(self._used), *ours])}"
                )
