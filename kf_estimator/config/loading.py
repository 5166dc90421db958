"""Choosing a node's block in a parameter file, and turning it into checked settings."""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from kf_estimator.config import robot_localization, schema
from kf_estimator.config.document import Block, Document, read_document
from kf_estimator.config.tables import read_landmarks
from kf_estimator.files import InputError
from kf_estimator.fusion.navsat import NavsatSettings
from kf_estimator.fusion.settings import ConfigError, SensorSettings, Settings, suggest

# Parameters of every ROS node, and those that the node reads before it has settings.
NODE_KEYS = ("use_sim_time", "start_type_description_service", "qos_overrides", "config_file")

_TOPIC = re.compile(r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*")
_NAVSAT_SIGNS = {
    "magnetic_declination_radians",
    "yaw_offset",
    "use_odometry_yaw",
    "wait_for_datum",
    "zero_altitude",
}
_NAVSAT_OLD_NAMES = {
    "broadcast_utm_transform": "broadcast_cartesian_transform",
    "broadcast_utm_transform_as_parent_frame": "broadcast_cartesian_transform_as_parent_frame",
    "broadcast_utm_transform_as_parent_frame_": "broadcast_cartesian_transform_as_parent_frame",
}


@dataclass
class Source:
    """One node's parameters, and where they came from."""

    block: Block
    path: Path | None = None
    warnings: list[str] = field(default_factory=list)
    overridden: frozenset[str] = frozenset()
    """The keys that were given apart from the file."""

    @property
    def is_robot_localization(self) -> bool:
        return robot_localization.is_robot_localization(self.block.values)

    @property
    def is_filter(self) -> bool:
        values = self.block.values
        return self.is_robot_localization or any(key.startswith("sensors.") for key in values)

    @property
    def is_navsat(self) -> bool:
        is_named = "navsat_transform" in self.block.name
        return not self.is_filter and (is_named or not _NAVSAT_SIGNS.isdisjoint(self.block.values))

    def changed(self, changes: Mapping[str, object]) -> Source:
        lines = {key: line for key, line in self.block.lines.items() if key not in changes}
        block = Block(self.block.name, schema.overridden(self.block.values, changes), lines)
        return Source(block, self.path, overridden=self.overridden.union(changes))

    def place(self, key: str) -> str:
        """Return file and line of a key, or of the nearest key that it came from or lies under."""
        steps = key.split(".")
        candidates = [".".join(steps[:end]) for end in range(len(steps), 0, -1)]
        if self.path is not None and not self.overridden.isdisjoint(candidates):
            return "as an argument, "
        line = next(
            (self.block.lines[k] for k in candidates + steps[1:2] if k in self.block.lines), 0
        )
        return "" if self.path is None else f"{self.path}:{line}: " if line else f"{self.path}: "

    def warn(self, key: str, remark: str) -> None:
        text = f"{self.place(key)}{key}: {remark}"
        if text not in self.warnings:
            self.warnings.append(text)

    @contextlib.contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Add file and line to a ConfigError."""
        try:
            yield
        except ConfigError as error:
            raise ConfigError(error.key, error.problem, self.place(error.key)) from None

    def native_values(self) -> dict[str, object]:
        values = {k: v for k, v in self.block.values.items() if k.split(".")[0] not in NODE_KEYS}
        if not self.is_robot_localization:
            return values
        is_named_ukf = "ukf" in self.block.name.lower() and "filter_type" not in values
        with self.locating_errors():
            translated = robot_localization.translate(values, self.warn)
        return {"filter": "ukf" if is_named_ukf else "ekf", **translated}

    def settings(self) -> Settings:
        values = self.native_values()
        with self.locating_errors():
            settings = schema.build(Settings, values)
            return self._with_landmarks(self._tidied(settings))

    def navsat_settings(self) -> NavsatSettings:
        known, values = schema.hints(NavsatSettings), {}
        for given, value in self.block.values.items():
            key = _NAVSAT_OLD_NAMES.get(given, given)
            if key in known:
                values[key] = value
            elif key.split(".")[0] not in NODE_KEYS:
                self.warn(key, f"there is no such key; {suggest(key, known)}")
        with self.locating_errors():
            settings = schema.build(NavsatSettings, values)
            settings.check()
        if settings.datum and not settings.wait_for_datum:
            self.warn("datum", "it is ignored unless wait_for_datum is true")
        return settings

    def _tidied(self, settings: Settings) -> Settings:
        frames = {key: value for key, value in vars(settings).items() if key.endswith("_frame")}
        for key, frame in frames.items():
            if re.search(r"[<>$(){}]", frame):
                self.warn(key, f"{frame} looks like a placeholder that nothing has filled in")
        for name, sensor in settings.sensors.items():
            for topic in sensor.topic:
                if not _TOPIC.fullmatch(topic):
                    raise ConfigError(f"sensors.{name}.topic", f"{topic!r} is not a topic's name")
        # The node sets aside what it finds there and cannot read, so it must be no other file.
        if settings.state_file and not settings.state_file.endswith(".json"):
            raise ConfigError("state_file", "it is a file of its own, and must end in .json")
        settings = dataclasses.replace(
            settings,
            model=settings.model if ":" in settings.model else settings.model.lower(),
            sensors={name: _in_lower_case(sensor) for name, sensor in settings.sensors.items()},
            **{key: frame.lstrip("/") for key, frame in frames.items()},
        )
        if settings.base_frame in (settings.world, settings.odom_frame, ""):
            raise ConfigError(
                "base_frame", "it must be named, and differ from the world and odom frames"
            )
        return settings

    def beside(self, name: str) -> Path:
        """Return the path of a file that the configuration names."""
        return (self.path.parent if self.path else Path()) / Path(name).expanduser()

    def _with_landmarks(self, settings: Settings) -> Settings:
        if not settings.landmarks_file:
            return settings
        try:
            path = self.beside(settings.landmarks_file)
            listed = read_landmarks(path, lambda remark: self.warn("landmarks_file", remark))
        except InputError as error:
            raise ConfigError("landmarks_file", str(error)) from None
        return dataclasses.replace(settings, landmarks={**listed, **settings.landmarks})


def _in_lower_case(sensor: SensorSettings) -> SensorSettings:
    if sensor.type == "generic":  # whose fields and states are named by their authors
        return sensor
    fields, estimate = (tuple(map(str.lower, words)) for words in (sensor.fields, sensor.estimate))
    return dataclasses.replace(sensor, fields=fields, estimate=estimate)


def matches(pattern: str, node: str) -> bool:
    """Match as ROS does, except that a name without a namespace matches in any."""
    pattern, full = "/" + pattern.lstrip("/"), "/" + node.lstrip("/")
    if not node.startswith("/"):
        pattern = "/" + "/".join(pattern.split("/")[-full.count("/") :])
    return fnmatch.fnmatchcase(full, pattern.replace("/**", "*"))


def merged(document: Document, node: str) -> Source:
    joined = Block(node)
    for block in document.blocks:
        if block.name == node or matches(block.name, node):
            joined.values.update(block.values)
            joined.lines.update(block.lines)
    return Source(joined, document.path, list(document.warnings))


def sources(document: Document) -> list[Source]:
    """Return each named node's parameters, with what wildcards add to them."""
    names = list(dict.fromkeys(block.name for block in document.blocks))
    named = [name for name in names if not name.endswith("*")]
    found = [merged(document, name) for name in named]
    for name in (name for name in names if name not in named):
        wildcard = merged(document, name)
        if not named or (wildcard.is_filter and not any(s.is_filter for s in found)):
            found.append(wildcard)
    return found


def choose(document: Document, node: str | None = None) -> Source:
    """Return the filter's parameters: those of the named node, or the only ones there are."""
    found = sources(document)
    names = [source.block.name for source in found]
    if node is not None:
        chosen = merged(document, node)
        if not chosen.block.values or (
            not chosen.is_filter and not chosen.is_navsat and len(found) > 1
        ):
            short = [name.rpartition("/")[2] for name in names]
            raise InputError(f"{document.path}: it has no block for {node}; {suggest(node, short)}")
        return chosen
    filters = [source for source in found if source.is_filter]
    if len(filters) > 1:
        listed = ", ".join(source.block.name for source in filters)
        raise InputError(f"{document.path}: it has several filters; choose with --node: {listed}")
    if not filters and (len(found) != 1 or found[0].is_navsat):
        raise InputError(f"{document.path}: none of its blocks has sensors: {', '.join(names)}")
    return (filters or found)[0]


def load_settings(
    path: str | Path, *, node: str | None = None, overrides: Mapping[str, object] | None = None
) -> Settings:
    """Read a parameter file, ours or robot_localization's. `overrides` are by dotted key."""
    try:
        source = choose(read_document(Path(path)), node)
    except InputError as error:
        raise ConfigError("", str(error)) from None
    remarks = source.warnings
    return _with_warnings(source.changed(overrides or {}), remarks)


def make_settings(parameters: Mapping[str, object]) -> Settings:
    """Check what a file would hold under `ros__parameters`, given as a dictionary."""
    return _with_warnings(Source(Block("", schema.flatten(parameters))), [])


def _with_warnings(source: Source, earlier: list[str]) -> Settings:
    settings = source.settings()
    for remark in earlier + source.warnings:
        warnings.warn(remark, stacklevel=3)
    return settings
