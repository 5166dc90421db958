"""The node's settings, and changing them while it runs."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from kf_estimator.config import schema
from kf_estimator.config.loading import Source
from kf_estimator.fusion.settings import ConfigError, Settings
from kf_estimator.messages.pipeline import Pipeline
from kf_estimator.startup import command_line


class LiveSettings:
    def __init__(self, source: Source, filter_name: str | None) -> None:
        """`filter_name` is the executable's own filter, for a file that names none."""
        if filter_name and "filter" not in source.block.values:
            source.block.values["filter"] = filter_name
        if not source.is_filter:
            found = ", ".join(sorted(source.block.values)) or "none"
            raise ConfigError(
                "sensors",
                f"none is configured (keys found: {found}); give a file with --params-file,"
                f" or draft one with `{command_line('init', 'BAG')}`",
            )
        self.settings = source.settings()
        if name := self.settings.landmarks_file:  # so that a dump can be kept in any folder
            path = str(source.beside(name).resolve())
            self.settings = dataclasses.replace(self.settings, landmarks_file=path)

    def parameters(self, pipeline: Pipeline) -> Iterator[schema.Parameter]:
        """List the settings, and beside each number for all fields, an unset one for each field."""
        system = pipeline.estimator.system
        listed = {"process_noise": system.process.domain[1].names} | {
            f"sensors.{name}.{key}": [
                field for channel in sensor.channels for field in channel.names
            ]
            for name, sensor in system.sensors.items()
            for key in ("noise", "noise_scale")
        }
        for key, fields in listed.items():
            for name in (key, *(f"{key}.{field}" for field in fields)):
                yield schema.Parameter(name, None, "A sigma, or its scale; unset by default.", True)
        yield from schema.parameters(dataclasses.replace(self.settings, landmarks={}))

    def change(self, changes: Mapping[str, Any], pipeline: Pipeline) -> None:
        """Apply the changes, or raise a ConfigError that says why they cannot be."""
        running = {each.key: each.value for each in schema.parameters(pipeline.settings)}
        for key, value in changes.items():
            if key.split(".")[0] not in schema.hints(Settings):
                sensor, hint = key.partition("_")[0], ""
                if sensor in self.settings.sensors:  # a key of robot_localization's, as imu0_config
                    hint = f", or set sensors.{sensor}.enabled, .noise or .gate"
                raise ConfigError(key, f"it cannot change while running; restart the node{hint}")
            below = [name for name in running if name.startswith(f"{key}.")]
            if below and value is not None:
                raise ConfigError(key, f"it is given field by field: set {below[0]} instead")
        pipeline.reconfigure(schema.with_changes(pipeline.settings, changes))
        self.settings = schema.with_changes(self.settings, changes)
