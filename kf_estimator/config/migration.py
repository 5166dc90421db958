"""A robot_localization file rewritten as ours, and what its owner could gain next."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from kf_estimator.config import schema
from kf_estimator.config.loading import Source
from kf_estimator.config.writing import block_text, comment
from kf_estimator.fusion.settings import Settings
from kf_estimator.models import fields


def advice(settings: Settings) -> Iterator[str]:
    has_gnss = False
    for name, sensor in settings.sensors.items():
        if sensor.type == "imu" and not set(sensor.fields).isdisjoint(fields.ANGULAR_VELOCITY):
            yield f"{name}: add `estimate: [bias]`, so that the gyro's bias stops turning the robot"
        if sensor.topic[0].endswith("odometry/gps"):
            has_gnss = True
            yield (
                f"{name}: replace it and the navsat node with `{{type: gnss, topic: gps/fix}}`"
                " and drop initial_state; the heading is then found without a compass"
            )
        if sensor.still_below == 0:
            yield f"{name}: remove `still_below: 0.0`, so that a parked robot does not drift"
    if has_gnss:
        yield "set `local_odometry: true`, and one node does the work of both filters"
    yield "run `tune` on a bag, which learns the noise and the sensors' delays"


def _shortened(tree: dict[str, object], states: Sequence[str]) -> None:
    """Name a group in place of its states, where they all have the same number."""
    for key in ("process_noise", "initial_sigma"):
        numbers = schema.branch(tree, key) if key in tree else {}
        for group, members in fields.GROUPS.items():
            present = [name for name in members if name in states]
            # A velocity's own process noise is what says that it is free.
            is_kept = key == "process_noise" and group in ("velocity", "angular_velocity")
            if (
                len(present) > 1
                and not is_kept
                and len({numbers.get(name) for name in present}) == 1
                and present[0] in numbers
            ):
                numbers[group] = numbers[present[0]]
                for name in present:
                    del numbers[name]


def _block(source: Source) -> str:
    values = source.block.values
    if source.is_navsat:
        navsat = source.navsat_settings()
        changed = {key: v for key, v in vars(navsat).items() if v != getattr(type(navsat), key)}
        return block_text(source.block.name, changed)
    settings = source.settings()
    typed = {each.key: each.value for each in schema.parameters(settings)}
    given = {key: typed.get(key, value) for key, value in source.native_values().items()}
    for name, sensor in settings.sensors.items():
        if len(sensor.topic) == 1:
            given[f"sensors.{name}.topic"] = sensor.topic[0]
    given |= {
        key: schema.scalar(bool, values[key], key) for key in ["use_sim_time"] if key in values
    }
    tree = schema.nest(given)
    tree["sensors"] = tree.pop("sensors")
    _shortened(
        tree,
        fields.PLANAR
        if settings.model == "planar"
        else fields.POSE + fields.TWIST + fields.ACCELERATION,
    )
    return block_text(source.block.name, tree)


def migrated(sources: Sequence[Source], suggestions: Sequence[str]) -> str:
    head = [
        "Migrated from robot_localization; noise is in sigmas. To gain more:",
        *(f"- {s}" for s in suggestions),
    ]
    return "\n".join([*(line for text in head for line in comment(text)), *map(_block, sources)])
