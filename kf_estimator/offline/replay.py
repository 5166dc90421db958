"""Running a bag through the pipeline, as the node would have seen it."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from kf_estimator.files import InputError
from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.navsat import NavsatSettings
from kf_estimator.fusion.problems import Unusable
from kf_estimator.fusion.settings import SECOND, ConfigError, Settings, suggest
from kf_estimator.messages import decoding, names
from kf_estimator.messages.pipeline import Input, Output, Pipeline, Receiver, reads_objects
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.clock import PRIMING_MESSAGES, BagClock, is_seamless, stamp_in
from kf_estimator.offline.navsat_chain import NavsatChain

StaticTransform = tuple[str, str, Transform]

_SHORTEST_STEP = 3 * SECOND
_LONGEST_SILENCE = 900 * SECOND  # beyond this, a gap in the bag is a gap in the output too


def find_topic(bag: Bag, name: str) -> str | None:
    """Find a topic; a relative name may be in any one namespace."""
    if name.startswith("/") or f"/{name}" in bag.topics:
        return f"/{name.lstrip('/')}" if f"/{name.lstrip('/')}" in bag.topics else None
    matches = [topic for topic in bag.topics if topic.endswith(f"/{name}")]
    return matches[0] if len(matches) == 1 else None


def transform_topics(bag: Bag) -> dict[str, bool]:
    """Return the bag's TF topics, and whether each is static."""
    found = [name for name, topic in bag.topics.items() if topic.type == names.TF]
    return {
        name: name.endswith("_static") for name in found if name.endswith(("/tf", "/tf_static"))
    }


class Replay:
    def __init__(
        self,
        bag: Bag,
        settings: Settings,
        static_transforms: Sequence[StaticTransform] = (),
        navsat: NavsatSettings | None = None,
        *,
        needs_transforms: bool = False,
    ) -> None:
        has_poses = any(
            {"px", "yaw"} & set(s.fields) and s.type == "odometry"
            for s in settings.sensors.values()
        )
        if settings.local_odometry and not (needs_transforms or has_poses):
            Pipeline(settings)  # to check them as they are
            settings = dataclasses.replace(settings, local_odometry=False, publish_tf=False)
        self.bag, self.pipeline = bag, Pipeline(settings)
        self.warnings: list[str] = []
        self._receivers: dict[str, list[Receiver]] = defaultdict(list)
        self._stamped: set[str] = set()
        self._triggers: set[str] = set()
        self._last: Output | None = None
        self._chain = NavsatChain.connect(bag, self.pipeline, navsat) if navsat else None
        for topic, receiver in self._chain.receivers.items() if self._chain else ():
            self._receivers[topic].append(receiver)
        for source in self.pipeline.inputs:
            if not (self._chain and source == self._chain.source):
                self._connect(source)
        self._load_transforms(static_transforms)

    def _connect(self, source: Input) -> None:
        bag, sensor = self.bag, self.pipeline.settings.sensors[source.sensor]
        key, topic = f"sensors.{source.sensor}.topic", find_topic(bag, source.topic)
        if topic is None:
            fitting = [n for n, t in bag.topics.items() if t.type in source.types] or list(
                bag.topics
            )
            problem = f"{bag.path} has no topic {source.topic}; {suggest(source.topic, fitting)}"
            has_others = any(find_topic(bag, other) for other in sensor.topic)
            if sensor.enabled and sensor.type != "command" and not has_others:
                raise ConfigError(key, problem)
            self.warnings.append(f"{key}: {problem}")
            return
        kind = bag.topics[topic].type
        if source.types and kind not in source.types:
            wanted = " or ".join(source.types)
            raise ConfigError(
                key, f"{topic} is a {kind}, and a {sensor.type} sensor takes {wanted}"
            )
        receive = self.pipeline.receiver(source, kind, bag.deserializer(topic))
        if bag.topics[topic].is_latched and source.may_be_latched:
            receive = _first_by(self.pipeline.latched_receiver(source, kind), receive)
        self._receivers[topic].append(receive)
        has_stamps = (kind in decoding.DECODERS and kind != names.UNSTAMPED_TWIST) or (
            reads_objects(self.pipeline.estimator.system.sensors[source.sensor])
            and _starts_with_header(bag, topic)
        )
        if has_stamps and not sensor.own_clock:
            self._stamped.add(topic)
        if source.sensor == self.pipeline.settings.publish_on:
            self._triggers.add(topic)

    def _load_transforms(self, given: Sequence[StaticTransform]) -> None:
        """Static transforms are latched, so a node has them whenever the bag holds them."""
        pipeline, topics = self.pipeline, transform_topics(self.bag)
        for _, _, data in self.bag.messages([name for name in topics if topics[name]]):
            pipeline.receive_transforms(data, is_static=True)
        for parent, child, transform in given:
            pipeline.estimator.frames.add(parent, child, transform)

        def receive(data: bytes, now: int) -> None:
            # Mounts on /tf can only be missed once: the first failed lookup raises the flag.
            if pipeline.estimator.frames.needs_moving_frames or self._last is None:
                pipeline.receive_transforms(data, is_static=False)

        for name in (name for name in topics if not topics[name]):
            self._receivers[name].append(receive)

    @property
    def message_count(self) -> int:
        return sum(self.bag.topics[topic].count for topic in self._receivers)

    def _stamp(self, topic: str, data: bytes) -> int:
        return stamp_in(data) if topic in self._stamped else 0

    def run(self, progress: Callable[[int], object] = lambda count: None) -> Iterator[Output]:
        """Yield each output in turn. `progress` is told of every thousand messages."""
        messages, clock = self.bag.messages(self._receivers), BagClock()
        first = list(itertools.islice(messages, PRIMING_MESSAGES))
        clock.prime([(time, self._stamp(topic, data)) for topic, time, data in first])
        if clock.follows_headers:
            self.warnings.append("the headers are not on the bag's clock, so replay follows them")
        period, step_back = self.pipeline.period, self.pipeline.estimator.longest_step_back
        tick, latest, count, usual_gap, last = 0, 0, 0, 0, dict[str, bytes]()
        for topic, time, data in itertools.chain(first, messages):
            now = clock.now(time, self._stamp(topic, data)) if clock.follows_headers else time
            if latest and (gap := now - latest) > usual_gap:
                if gap > max(3 * usual_gap, _SHORTEST_STEP) and self._was_set(last, time, gap):
                    self.pipeline.step_clock(gap)
                    latest = 0
                else:
                    usual_gap = gap
            last[topic] = data
            if not latest or not -step_back <= now - latest <= _LONGEST_SILENCE:
                if latest:
                    self.warnings.append(
                        f"time jumps by {(now - latest) / SECOND:+.0f} s in the bag"
                    )
                tick, latest = -(-now // period) * period, now
            elif now > latest:
                latest = now
            while tick < latest and not self._triggers:
                yield from self._step(tick)
                tick += period
            for receive in self._receivers[topic]:
                receive(data, latest)
            if topic in self._triggers and latest > tick:
                tick = latest
                yield from self._step(latest)
            count += 1
            if count % 1000 == 0:
                progress(1000)
        if latest and not self._triggers:
            yield from self._step(tick)
        progress(count % 1000)
        self.pipeline.estimator.finish()

    def _was_set(self, last: dict[str, bytes], time: int, gap: int) -> bool:
        """Say whether a gap in all topics is a step of the recorder's clock.

        It is if a moving robot is still where it was. At rest it hardly matters, unless it is long.
        """
        estimate = self._last and self._last.estimate
        speed = (
            math.hypot(*estimate.linear_velocity) if isinstance(estimate, RobotEstimate) else 0.0
        )
        if gap <= _LONGEST_SILENCE and speed * gap / SECOND < 3 * speed + 1.0:
            return False
        after: dict[str, bytes] = {}
        for topic, later, data in self.bag.messages(last):
            if later > time + SECOND:
                break
            if later >= time:
                after.setdefault(topic, data)
        around = []
        for topic in after.keys() & self._stamped:
            with contextlib.suppress(KeyError, decoding.MalformedMessageError, Unusable):
                decode = decoding.DECODERS[self.bag.topics[topic].type]
                around.append((decode(last[topic]), decode(after[topic])))
        goes_on = is_seamless(around, speed)
        return gap > _LONGEST_SILENCE if goes_on is None else goes_on

    def _step(self, stamp: int) -> tuple[Output, ...]:
        output = self.pipeline.step(stamp)
        if output is None:
            return ()
        self._last = output
        if self._chain:
            self._chain.hear(output)
        return (output,)


def _first_by(first: Receiver, others: Receiver) -> Receiver:
    unused = [first]
    return lambda data, now: (unused.pop() if unused else others)(data, now)


def _starts_with_header(bag: Bag, topic: str) -> bool:
    for _, _, data in bag.messages([topic]):
        try:
            message = bag.deserializer(topic)(data)
        except InputError:
            raise
        except Exception:  # a malformed message, which the pipeline will count
            continue
        return next(iter(message.__dataclass_fields__)) == "header"
    return False
