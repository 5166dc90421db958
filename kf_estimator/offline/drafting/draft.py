"""A whole configuration from a bag: frames, model, sensors and starting noise."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kf_estimator.config.writing import block_text, comment, rounded
from kf_estimator.files import InputError
from kf_estimator.fusion.frames import SAME, FrameTree, Transform, to_euler
from kf_estimator.messages import names
from kf_estimator.models import fields
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting import findings
from kf_estimator.offline.drafting.choosing import candidate_topics, choose
from kf_estimator.offline.drafting.clocks import clock_faults
from kf_estimator.offline.drafting.sensors import DRAFTERS, Entry, Robot
from kf_estimator.offline.drafting.survey import TopicSurvey, read_frames, survey
from kf_estimator.offline.replay import StaticTransform

_LEAST_INERTIAL_RATE = 40.0
_NAMES = {"odometry": "wheels", "gnss": "gps", "range": "ranges", "landmark": "sightings"}
_MOUNTED = ("imu", "gnss", "twist", "landmark", "heading", "barometer", "depth")
_PLACING = ("gnss", "position", "range", "landmark")


@dataclass
class Draft:
    parameters: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    """By dotted key."""
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    spare_frames: list[str] = field(default_factory=list)
    """Mounted frames that no topic names, one of which a position may be of."""

    def set(self, key: str, value: Any, reason: str = "") -> None:
        self.parameters[key] = value
        if reason:
            self.reasons[key] = reason

    def explain(self, sensor: str, reason: str) -> None:
        self.reasons[f"sensors.{sensor}"] += f" {reason}"

    def text(self) -> str:
        head = ["Drafted by `kf-estimator init`; `kf-estimator tune` refines it."]
        head += [f"Left out: {topic}: {reason}." for topic, reason in self.left_out.items()]
        head += [f"Warning: {warning}." for warning in self.warnings]
        lines = [line for text in head for line in comment(text)]
        return "\n".join(lines) + "\n" + block_text("/**", self.parameters, self.reasons)


def mount_frame(topic: TopicSurvey, kind: str) -> str:
    return topic.child_frame if kind == "odometry" else topic.frame if kind in _MOUNTED else ""


def find_mount(frames: FrameTree, base: str, frame: str) -> Transform | None:
    return frames.lookup(base, frame or base, 0)


class Drafter:
    def __init__(
        self,
        bag: Bag,
        patterns: Sequence[str],
        landmarks: Mapping[str, Sequence[float]],
        static_transforms: Sequence[StaticTransform],
    ) -> None:
        self.draft, self._landmarks = Draft(), landmarks
        surveyed = survey(bag, candidate_topics(bag, patterns))
        self._types, self.draft.left_out = choose(surveyed, landmarks, bool(patterns))
        self._topics = {name: surveyed[name] for name in sorted(self._types)}
        self._frames = read_frames(bag)
        for parent, child, transform in static_transforms:
            self._frames.add(parent, child, transform)
        self._given = {child for _, child, _ in static_transforms}
        self._base = self._base_frame()
        self._mounts = {
            name: find_mount(self._frames, self._base, mount_frame(topic, self._types[name]))
            for name, topic in self._topics.items()
        }
        self.draft.warnings = list(findings.find_faults(self._topics, self._mounts))
        self._clocks = {}
        for name, found, keys in clock_faults(bag, self._topics):
            self._clocks[name] = keys
            self.draft.warnings.append(
                f"{name}: {found}; the draft allows for it" if name else found
            )
        self._path = bag.path
        self._listing = ", ".join(
            f"{name} ({topic.type})" for name, topic in list(bag.topics.items())[:12]
        )

    def _of_type(self, *kinds: str) -> list[TopicSurvey]:
        return [topic for name, topic in self._topics.items() if self._types[name] in kinds]

    def _base_frame(self) -> str:
        known = {*self._frames.parents(), *self._frames.parents().values()}
        children = [topic.child_frame for topic in self._of_type("odometry") if topic.child_frame]
        usual = [
            name
            for name in (*children, *sorted(known))
            if re.search("base_(link|footprint)$", name)
        ]
        usual.sort(key=lambda name: (name not in children, not name.endswith("link")))
        return next(iter(usual + children), "base_link")

    def _mount(self, topic: TopicSurvey, entry: Entry) -> Transform:
        """Return the mount to use, and write it down unless TF will give it."""
        mount, frame = self._mounts[topic.name], mount_frame(topic, self._types[topic.name])
        is_level = bool(self._of_type("odometry"))  # a robot on wheels stands upright
        force = (
            findings.felt_force(topic)
            if topic.type == names.IMU and findings.has_gravity(topic)
            else None
        )
        if force and (mount is None or is_level) and findings.is_upended(topic, mount or SAME):
            x, y, z = force
            angles = [round(math.atan2(y, z), 2), round(math.atan2(-x, math.hypot(y, z)), 2), 0.0]
            entry.set(
                "Its mount is from gravity, which leaves its yaw unknown.", mount=[0.0] * 3 + angles
            )
        elif mount is None:
            entry.set(
                f"With no transform to {frame}, it is taken to be at the base.", mount=[0.0] * 6
            )
        elif frame in self._given:
            values = [*mount.translation, *to_euler(mount.rotation)]
            entry.set(mount=[round(value, 6) + 0.0 for value in values])
        else:
            return mount
        return Transform.from_xyz_rpy(entry.keys["mount"])

    def _model(self) -> tuple[str, str]:
        moving = [
            t for t in self._of_type("odometry", "twist") if t.live(["vx"]) or not t.live(["px"])
        ]
        climbs = any(t.live(["vz"]) for t in moving) or any(
            t.live(["pz"]) and np.ptp(t.signals["pz"].values) > 0.3
            for t in self._of_type("odometry", "pose", "position")
        )
        climbs = climbs or bool(self._of_type("depth"))
        drivers = [
            topic
            for topic in self._of_type("imu")
            if len(topic.live(fields.ANGULAR_VELOCITY + fields.ACCELERATION)) == 6
            and topic.rate > _LEAST_INERTIAL_RATE
            and findings.has_gravity(topic)
        ]
        is_aided = self._of_type(*_PLACING, "pose")
        if drivers and is_aided and not moving:
            self._driver = drivers[0].name
            return "inertial", "There is a full IMU and no odometry, so the IMU carries the motion."
        if climbs:
            return "rigid_body", "It moves in three dimensions."
        return "planar", "Nothing shows it leaving the ground."

    def run(self, datum: Sequence[float] | None) -> Draft:
        draft, self._driver = self.draft, ""
        model, reason = self._model()
        draft.set("filter", "ekf")
        draft.set("model", model, reason)
        draft.set("frequency", 30.0)
        entries = {
            name: Entry({"type": kind, "topic": name.lstrip("/")})
            for name, kind in self._types.items()
        }
        mounts = {name: self._mount(topic, entries[name]) for name, topic in self._topics.items()}
        robot = self._robot(model, mounts)
        self._set_frames(robot)
        if datum:
            draft.set("datum", list(datum))
        sensors = self._sensors(robot, entries, mounts)
        if not sensors:
            reasons = "; ".join(f"{name}: {reason}" for name, reason in draft.left_out.items())
            raise InputError(
                f"{self._path}: it has no sensor to fuse ({reasons or self._listing or 'empty'})"
            )
        self._set_process_noise(model, mounts)
        draft.set("sensors", sensors)
        used = {self._base, *(mount_frame(t, self._types[n]) for n, t in self._topics.items())}
        parents = self._frames.parents()
        draft.spare_frames = [
            f
            for f in parents
            if f not in used
            and find_mount(self._frames, self._base, f)
            and f not in parents.values()
        ]
        return draft

    def _robot(self, model: str, mounts: Mapping[str, Transform]) -> Robot:
        located = self._of_type("position") + [
            t for t in self._of_type("pose") if "odom" not in t.frame
        ]
        frames = [] if self._of_type("gnss", "range", "landmark") else [t.frame for t in located]
        imus = self._of_type("imu")
        has_gyro = any(t.rate > 3 and findings.turn_rate(t, mounts[t.name]) for t in imus)
        return Robot(
            model=model,
            world=next(filter(None, frames), "map"),
            is_placed=bool(located or self._of_type(*_PLACING)),
            has_gyro=has_gyro,
            has_compass=any(topic.live(["yaw"]) for topic in imus),
            has_bearings=bool(self._of_type("landmark")),
            has_ranges=bool(self._of_type("range")),
            wander=min(
                (topic.signals["px"].stated for topic in self._of_type("gnss")), default=0.0
            ),
        )

    def _set_frames(self, robot: Robot) -> None:
        draft = self.draft
        odom = next(
            (t.frame for t in self._of_type("odometry") if t.frame not in ("", robot.world)), "odom"
        )
        if self._base != "base_link":
            draft.set("base_frame", self._base)
        if robot.is_placed and not self._of_type("odometry", "twist"):
            draft.set(
                "odom_frame", robot.world, "With no odometry there is no smooth frame between."
            )
            return
        if odom != "odom":
            draft.set("odom_frame", odom)
        if robot.is_placed and robot.world != odom:
            reason = f"It broadcasts {robot.world}->{odom} and a smooth {odom}->{self._base}."
            draft.set("world_frame", robot.world, reason)
            draft.set("local_odometry", True)

    def _sensors(
        self, robot: Robot, entries: Mapping[str, Entry], mounts: Mapping[str, Transform]
    ) -> dict[str, Any]:
        sensors: dict[str, Any] = {}
        sighted = self._of_type("landmark")
        for name in sorted(
            self._topics, key=lambda name: (name != self._driver, self._types[name] != "odometry")
        ):
            topic, entry, kind = self._topics[name], entries[name], self._types[name]
            if reason := self._why_useless(topic, robot, mounts[name]):
                self.draft.left_out[name] = reason
                continue
            if kind == "landmark":  # one camera's topics are one sensor
                same = [each for each in sighted if each.frame == topic.frame]
                if topic is not max(same, key=lambda each: len(each.readings)):
                    continue
                entry.set(topic=[each.name.lstrip("/") for each in same])
            if kind in DRAFTERS:
                is_second_imu = kind == "imu" and robot.model == "inertial" and name != self._driver
                role = dataclasses.replace(robot, model="rigid_body") if is_second_imu else robot
                DRAFTERS[kind](entry, topic, role, mounts[name])
            if name in self._clocks:
                entry.set("Its stamps are on another clock.", **self._clocks[name])
            stem = (
                "gyro"
                if entry.keys.get("fields") == ["vyaw"] and kind == "imu"
                else _NAMES.get(kind, kind)
            )
            label = next(f"{stem}{n}" for n in ("", *range(2, 99)) if f"{stem}{n}" not in sensors)
            sensors[label] = entry.keys
            self.draft.reasons[f"sensors.{label}"] = " ".join(
                [f"{topic.rate:.3g} Hz.", *entry.reasons]
            )
        return sensors

    def _why_useless(self, topic: TopicSurvey, robot: Robot, mount: Transform) -> str:
        kind = self._types[topic.name]
        if robot.model == "planar" and kind in ("barometer", "depth"):
            return "the planar model has no height"
        if kind == "imu" and not (findings.turn_rate(topic, mount) or topic.live(["yaw"])):
            return "neither its turn rate nor its yaw ever changes"
        if kind == "position" and topic.frame not in ("", robot.world):
            return f"its frame {topic.frame} is not the world's"
        return ""

    def _set_process_noise(self, model: str, mounts: Mapping[str, Transform]) -> None:
        if model == "inertial":
            imu = self._topics[self._driver]
            groups = {
                "orientation": (fields.ANGULAR_VELOCITY, 2e-4),
                "velocity": (fields.ACCELERATION, 5e-3),
            }
            noise = {
                key: rounded(
                    max(
                        least,
                        *(
                            max(imu.signals[n].noise, imu.signals[n].stated) / imu.rate**0.5
                            for n in axes
                        ),
                    ),
                    2,
                )
                for key, (axes, least) in groups.items()
            }
            self.draft.set(
                "process_noise", noise, "The IMU's noise densities as observed, vibration included."
            )
            return
        moving = self._of_type("odometry", "twist")
        speeds = [topic.signals["vx"] for topic in moving if topic.live(["vx"])]
        turns = [
            findings.turn_rate(topic, mounts[topic.name]) for topic in self._of_type("imu") + moving
        ]
        rates = {"velocity": speeds, "angular_velocity": [each for each in turns if each]}
        noise = {
            key: rounded(max(found[0].briskness(), 0.02), 2)
            for key, found in rates.items()
            if found
        }
        if speeds:
            noise["position"] = rounded(
                0.03 * math.sqrt(max(float(np.abs(speeds[0].values).mean()), 0.1)), 2
            )
        if noise:
            self.draft.set("process_noise", noise, "How briskly it was driven, and some slip.")
