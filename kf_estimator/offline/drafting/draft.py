"""A whole configuration from a bag: frames, model, sensors and starting noise."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kf_estimator.config.comments import DRAFTED
from kf_estimator.config.loading import make_settings
from kf_estimator.config.schema import Tree, branch, flatten, nest, overridden
from kf_estimator.config.writing import block_text, comment, rounded
from kf_estimator.files import InputError
from kf_estimator.fusion.frames import SAME, FrameTree, Transform, to_euler
from kf_estimator.fusion.settings import Settings
from kf_estimator.messages import names
from kf_estimator.models import fields
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting import findings, motion
from kf_estimator.offline.drafting.choosing import candidate_topics, choose, medium
from kf_estimator.offline.drafting.clocks import clock_faults
from kf_estimator.offline.drafting.sensors import DRAFTERS, Entry, Option, Robot
from kf_estimator.offline.drafting.survey import FIXES, TopicSurvey, read_frames, survey
from kf_estimator.offline.replay import StaticTransform

_LEAST_INERTIAL_RATE, _FAST_IMU = 8.0, 15.0  # Hz
_LEAST_HEIGHT = {"barometer": 3.0}  # metres; the weather moves a barometer too
_LEAST_TILT = math.radians(20)  # more than slopes, turns and brakes give on the ground
_DRIVEN = "inertial", "attitude"
_MOST_FRAMES = 6
_SIDE_SLIP = 0.1
_NAMES = {"odometry": "wheels", "gnss": "gps", "range": "ranges", "landmark": "sightings"}
_MOUNTED = ("imu", "gnss", "twist", "landmark", "heading", "barometer", "depth", "magnetometer")
_PLACING = ("gnss", "position", "range", "landmark")


@dataclass
class Draft:
    parameters: Tree = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    """By dotted key."""
    of_values: dict[str, str] = field(default_factory=dict)
    """The same, for what `tune` may change."""
    left_out: dict[str, str] = field(default_factory=dict)
    options: list[Option] = field(default_factory=list)
    is_favourite: bool = False
    """Whether its model is likelier to win than a simpler one, and so is to be tried first."""

    @property
    def sensors(self) -> Tree:
        return branch(self.parameters, "sensors")

    def set(self, key: str, value: object, reason: str = "") -> None:
        self.parameters[key] = value
        self.explain(key, reason)

    def explain(self, key: str, reason: str, *, is_of_values: bool = False) -> None:
        reasons = self.of_values if is_of_values else self.reasons
        if reason:
            reasons[key] = f"{reasons.get(key, '')} {reason}".strip()

    def changed(self, changes: Mapping[str, object]) -> Draft:
        """Return a copy with other values for some dotted keys; None removes one."""
        twin, values = copy.deepcopy(self), overridden(flatten(self.parameters), changes)
        tree = nest({key: value for key, value in values.items() if value is not None})
        late = ("sensors", "landmarks")
        twin.parameters = dict(sorted(tree.items(), key=lambda item: item[0] in late))
        return twin

    def settings(self) -> Settings:
        return make_settings(self.parameters)

    def text(self, warnings: Sequence[str]) -> str:
        head = ["Drafted by `kf-estimator init`; `kf-estimator tune` refines it."]
        head += [f"Warning: {warning}." for warning in warnings]
        head += [f"Left out: {topic}: {reason}." for topic, reason in self.left_out.items()]
        lines = [line for text in head for line in comment(text)]
        reasons = {key: text.replace("\n", " ") for key, text in self.reasons.items()}
        for key, text in self.of_values.items():
            reasons[key] = f"{reasons.get(key, '')}\n{DRAFTED} {text[0].lower()}{text[1:]}"
        return "\n".join(lines) + "\n" + block_text("/**", self.parameters, reasons)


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
        surveyed = survey(bag, candidate_topics(bag, patterns))
        self._frames = read_frames(bag)
        for parent, child, transform in static_transforms:
            self._frames.add(parent, child, transform)
        on_robot = functools.partial(self._is_on_robot, surveyed)
        self._types, self._left_out = choose(surveyed, landmarks, bool(patterns), on_robot)
        self._topics = {name: surveyed[name] for name in sorted(self._types)}
        self._given = {child for _, child, _ in static_transforms}
        self._base = self._base_frame()
        self._mounts = {
            name: find_mount(self._frames, self._base, mount_frame(topic, self._types[name]))
            for name, topic in self._topics.items()
        }
        self.warnings = list(findings.find_faults(self._topics, self._mounts, is_drafted=True))
        self._clocks = {}
        for name, found, keys in clock_faults(bag, self._topics):
            self._clocks[name] = keys
            self.warnings.append(f"{name}: {found}; the draft allows for it" if name else found)
        self._path = bag.path
        self._listing = ", ".join(
            f"{name} ({topic.type})" for name, topic in list(bag.topics.items())[:12]
        )

    def _is_on_robot(self, topics: Mapping[str, TopicSurvey], frame: str) -> bool:
        """A header may name any frame. One that hangs on the base, or has a sensor, is no world."""
        heard = [topic for topic in topics.values() if topic.readings]
        bases = {"base_link", "base_footprint", *(topic.child_frame for topic in heard)}
        bases |= {topic.frame for topic in heard if topic.type in (names.IMU, *FIXES)}
        parents, seen = self._frames.parents(), set()
        while frame and frame not in seen:
            if frame in bases and not re.fullmatch("map|odom|world", frame):
                return True
            seen.add(frame)
            frame = parents.get(frame, "")
        return False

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
        # A magnetometer is turned as the IMU is whose frame it shares.
        imus = [t for t in self._of_type("imu") if t is topic or t.frame == frame]
        topic = imus[0] if imus and topic.type == names.MAGNETIC_FIELD else topic
        has_gravity = topic.type == names.IMU and findings.has_gravity(topic)
        force = findings.felt_force(topic) if has_gravity else None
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
        return Transform.from_xyz_rpy(entry.listed("mount", float))

    def _signs_of_height(self) -> Iterator[str]:
        for name, topic in self._topics.items():
            kind = self._types[name]
            if kind == "depth":
                yield f"{name} is under water"
            elif (metres := motion.height_span(topic, kind)) > _LEAST_HEIGHT.get(kind, 0.3):
                yield f"{name} rises and falls by {metres:.2g} m"
            elif kind in ("odometry", "twist") and topic.live(["vz"]):
                yield f"{name} measures a vertical speed"
            elif kind == "imu" and (angle := motion.tilting(topic)) > _LEAST_TILT:
                yield f"the force that {name} feels swings by {math.degrees(angle):.0f}°"

    def _why_flat(self) -> str:
        seen = [
            f"{name} rises and falls by only {metres:.1g} m"
            for name, topic in self._topics.items()
            if (metres := motion.height_span(topic, self._types[name]))
        ]
        seen += [
            f"the force that {topic.name} feels stays within {math.degrees(angle):.0f}°"
            for topic in self._of_type("imu")
            if findings.has_gravity(topic) and (angle := motion.tilting(topic))
        ]
        return f"Level ground fits: {' and '.join(seen)}." if seen else "Level ground is assumed."

    def _drivers(self) -> list[str]:
        """Name the IMUs that could carry the motion, the fastest first."""
        return [
            topic.name
            for topic in sorted(self._of_type("imu"), key=lambda topic: -round(topic.rate))
            if len(topic.live(fields.ANGULAR_VELOCITY + fields.ACCELERATION)) == 6
            and topic.rate > _LEAST_INERTIAL_RATE
            and findings.has_gravity(topic)
        ]

    def _models(self) -> dict[str, str]:
        """Return those that the messages allow, the simplest first, each with its reason."""
        has_odometry = any(
            t.live(["vx"]) or not t.live(["px"]) for t in self._of_type("odometry", "twist")
        )
        if self._drivers() and set(self._types.values()) <= {"imu", "magnetometer", "heading"}:
            return {"attitude": "No sensor gives a position or a speed, so only the attitude."}
        signs = list(self._signs_of_height())
        models = {"planar": self._why_flat()}
        if signs:
            models = {"rigid_body": f"It moves in three dimensions: {signs[0]}."}
        elif self._of_type("range", "landmark") and not (has_odometry or self._drivers()):
            models["rigid_body"] = "No odometry says that it is on the ground."
        if self._drivers() and not (has_odometry or self._of_type("odometry")):
            models["inertial"] = (
                "There is a full IMU and no odometry, so the IMU carries the motion."
            )
        return models

    def candidates(self, datum: Sequence[float] | None) -> list[Draft]:
        """Return a draft for each model that the messages allow, the simplest first."""
        return [self._draft(model, reason, datum) for model, reason in self._models().items()]

    def _draft(self, model: str, reason: str, datum: Sequence[float] | None) -> Draft:
        draft = self.draft = Draft(left_out=dict(self._left_out))
        self._driver = self._drivers()[0] if model in _DRIVEN else ""
        draft.is_favourite = model == "inertial" and self._topics[self._driver].rate > _FAST_IMU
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
        if robot.is_placed and not robot.speeds and robot.gyro and not any(self._signs_of_height()):
            sliding = Option("no side slip", {"no_side_slip": _SIDE_SLIP}, "no_side_slip")
            draft.options.append(sliding)
        return draft

    def _spare_frames(self) -> list[str]:
        """Name the mounted frames that no topic names, one of which a position may be of."""
        used = {self._base, *(mount_frame(t, self._types[n]) for n, t in self._topics.items())}
        parents = self._frames.parents()
        leaves = parents.keys() - used - set(parents.values())
        spare = sorted(each for each in leaves if find_mount(self._frames, self._base, each))
        return spare if len(spare) <= _MOST_FRAMES else []

    def _robot(self, model: str, mounts: Mapping[str, Transform]) -> Robot:
        located = self._of_type("position") + [
            t for t in self._of_type("pose") if "odom" not in t.frame
        ]
        frames = [] if self._of_type("gnss", "range", "landmark") else [t.frame for t in located]
        imus = self._of_type("imu")
        rates = ((t, motion.turn_rate(t, mounts[t.name])) for t in imus if t.rate > 3)
        moving = self._of_type("odometry", "twist")
        return Robot(
            model=model,
            world=next(filter(None, frames), "map"),
            is_placed=bool(located or self._of_type(*_PLACING)),
            gyro=next(((topic, rate) for topic, rate in rates if rate), None),
            speeds=[topic.signals["vx"] for topic in moving if topic.live(["vx"])],
            has_height=bool(self._of_type("barometer", "depth")),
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
    ) -> Tree:
        sensors: Tree = {}
        sighted, labels = self._of_type("landmark"), self._labels()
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
            if kind in motion.PASCALS_PER_METRE:
                entry.set(medium(topic, self._topics.values())[1])
            for frame in self._spare_frames() if kind == "position" else ():
                entry.options.append(Option(f"its position taken as {frame}'s", {"frame": frame}))
            if kind in DRAFTERS:
                is_second_imu = kind == "imu" and robot.model in _DRIVEN and name != self._driver
                role = dataclasses.replace(robot, model="rigid_body") if is_second_imu else robot
                DRAFTERS[kind](entry, topic, role, mounts[name])
            if name in self._clocks:
                entry.set("Its stamps are on another clock.", **self._clocks[name])
            key, sensors[labels[name]] = f"sensors.{labels[name]}", entry.keys
            self.draft.explain(key, " ".join([f"{topic.rate:.3g} Hz.", *entry.reasons]))
            self.draft.explain(key, " ".join(entry.of_values), is_of_values=True)
            for what, changes, _ in entry.options:
                within = {f"{key}.{each}".rstrip("."): value for each, value in changes.items()}
                self.draft.options.append(Option(what, within, key))
        return sensors

    def _labels(self) -> dict[str, str]:
        """Name each topic's sensor, alike in all candidates."""
        labels: dict[str, str] = {}
        is_planar = list(self._models()) == ["planar"]
        for name in sorted(self._topics, key=lambda name: name not in self._drivers()[:1]):
            topic, kind = self._topics[name], self._types[name]
            is_gyro = is_planar and topic.rate >= 3 and topic.live(fields.ANGULAR_VELOCITY)
            stem = "gyro" if kind == "imu" and is_gyro else _NAMES.get(kind, kind)
            same = (n for n in labels if self._types[n] == kind == "landmark")
            shared = [labels[n] for n in same if self._topics[n].frame == topic.frame]
            free = (
                f"{stem}{n}" for n in ("", *range(2, 99)) if f"{stem}{n}" not in labels.values()
            )
            labels[name] = shared[0] if shared else next(free)
        return labels

    def _why_useless(self, topic: TopicSurvey, robot: Robot, mount: Transform) -> str:
        kind = self._types[topic.name]
        if robot.model == "planar" and kind in ("barometer", "depth"):
            return f"it rises and falls by only {motion.height_span(topic, kind):.1g} m"
        if kind == "imu" and not (motion.turn_rate(topic, mount) or topic.live(["yaw"])):
            return "neither its turn rate nor its yaw ever changes"
        if robot.model == "attitude" and kind == "imu" and topic.name != self._driver:
            return "the attitude model takes one IMU"
        if kind == "position" and topic.frame not in ("", robot.world):
            return f"its frame {topic.frame} is not the world's"
        return ""

    def _set_process_noise(self, model: str, mounts: Mapping[str, Transform]) -> None:
        if model == "attitude" or (model == "inertial" and not self._of_type(*_PLACING, "pose")):
            return  # the defaults for an IMU alone, which nothing here could improve on
        if model == "inertial":
            imu = self._topics[self._driver]
            groups = {
                "orientation": (fields.ANGULAR_VELOCITY, 0.005),
                "velocity": (fields.ACCELERATION, 0.1),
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
            self.draft.set("process_noise", noise)
            reason = "It starts wide: from a cheap IMU's, or this one's jitter if that is more."
            self.draft.explain("process_noise", reason, is_of_values=True)
            return
        moving = self._of_type("odometry", "twist")
        speeds = [topic.signals["vx"] for topic in moving if topic.live(["vx"])]
        turns = [
            motion.turn_rate(topic, mounts[topic.name]) for topic in self._of_type("imu") + moving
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
            self.draft.set("process_noise", noise)
            reason = "It starts from how briskly it was driven" + ", and assumed slip" * bool(
                speeds
            )
            self.draft.explain("process_noise", f"{reason}.", is_of_values=True)
