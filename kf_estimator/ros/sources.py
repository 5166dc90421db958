"""The sensors' subscriptions: finding their types, draining them, and saying why one is silent."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, qos_check_compatible
from rclpy.serialization import deserialize_message

from kf_estimator.fusion.health import Finding
from kf_estimator.fusion.problems import Problem
from kf_estimator.messages.pipeline import Input, Pipeline, Receiver
from kf_estimator.messages.shedding import thinned
from kf_estimator.ros.inbox import Inbox, message_class, qos
from kf_estimator.ros.latched import Latch


class _Source:
    def __init__(self, node: Node, pipeline: Pipeline, about: Input, on_message: Any) -> None:
        settings = pipeline.settings.sensors[about.sensor]
        self._node, self._pipeline, self._on_message = node, pipeline, on_message
        self.about, self.topic = about, node.resolve_topic_name(about.topic)
        self._profile = qos(settings.queue_size, reliable=settings.reliable)
        self._types = about.types
        self.inbox: Inbox | None = None
        self.receive: Receiver | None = None
        self.latch: Latch | None = None
        self.was_heard = False
        if len(installed := list(filter(message_class, about.types))) == 1:
            self._subscribe(installed[0])

    def _subscribe(self, name: str) -> None:
        kind = message_class(name)
        if kind is not None:
            self._types = (name,)
            self.receive = self._pipeline.receiver(
                self.about, name, lambda data: deserialize_message(data, kind)
            )
            self.inbox = Inbox(self._node, kind, self.about.topic, self._profile, self._on_message)
            if self.about.may_be_latched:
                self.latch = Latch(self._node, kind, self.about.topic)
                self._receive_latched = self._pipeline.latched_receiver(self.about, name)

    def take_latched(self, now: int, has_news: bool) -> None:
        assert self.latch is not None
        if has_news:
            self.latch.hear_ordinary()
        if data := self.latch.take():
            self._receive_latched(data, now)

    def discover(self) -> None:
        """Subscribe with the publisher's type, if the sensor takes several."""
        for publisher in self._node.get_publishers_info_by_topic(self.topic):
            if self.inbox is None and publisher.topic_type in (
                self._types or [publisher.topic_type]
            ):
                self._subscribe(publisher.topic_type)

    def why_silent(self) -> Finding | None:
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        if not publishers:
            return Finding(Problem.NO_PUBLISHER, self.topic)
        fitting = [each for each in publishers if each.topic_type in self._types]
        if not fitting or self.inbox is None:
            wanted = (
                " or ".join(self._types) if self._types and not fitting else "an installed type"
            )
            return Finding(
                Problem.WRONG_TYPE, f"{self.topic} is {publishers[0].topic_type}, not {wanted}"
            )
        verdicts = [qos_check_compatible(each.qos_profile, self._profile) for each in fitting]
        if all(verdict == QoSCompatibility.ERROR for verdict, _ in verdicts):
            return Finding(Problem.INCOMPATIBLE_QOS, f"{self.topic}: {verdicts[0][1].strip(' ;')}")
        return None


class Sources:
    def __init__(self, node: Node, pipeline: Pipeline, on_trigger: Callable[[], None]) -> None:
        self._estimator, trigger = pipeline.estimator, pipeline.settings.publish_on
        self._all = [
            _Source(node, pipeline, about, on_trigger if about.sensor == trigger else None)
            for about in pipeline.inputs
        ]

    def discover(self) -> None:
        for source in self._all:
            if source.inbox is None:
                source.discover()

    @property
    def latches(self) -> list[Latch]:
        return [source.latch for source in self._all if source.latch is not None]

    def _drain(self) -> list[list[bytes]]:
        return [source.inbox.drain() if source.inbox else [] for source in self._all]

    def deliver(self, now: int, allowance: int) -> int:
        """Give the pipeline at most so many of the messages, and return how many that was."""
        kept = thinned(batches := self._drain(), allowance)
        for source, batch, chosen in zip(self._all, batches, kept, strict=True):
            if source.latch is not None:
                source.take_latched(now, bool(batch))
            if not batch or source.inbox is None or source.receive is None:
                continue
            source.was_heard, sensor = True, source.about.sensor
            if source.inbox.lost is None:
                self._estimator.note(
                    Problem.OVERLOAD, "its queue was full, and may have overflowed", sensor
                )
            elif source.inbox.lost:
                self._estimator.drop(
                    sensor, Problem.OVERLOAD, "its queue overflowed", source.inbox.lost
                )
            if len(chosen) < len(batch):
                self._estimator.drop(
                    sensor, Problem.OVERLOAD, "shed to keep the rate", len(batch) - len(chosen)
                )
            for data in chosen:
                source.receive(data, now)
        return sum(map(len, kept))

    def discard(self, problem: Problem, detail: str = "") -> None:
        for source, batch in zip(self._all, self._drain(), strict=True):
            if batch:
                source.was_heard = True
                self._estimator.drop(source.about.sensor, problem, detail, len(batch))

    def explain_silence(self) -> None:
        """Note why a sensor has sent nothing since the last call, if the graph shows why."""
        heard = {source.about.sensor for source in self._all if source.was_heard}
        for source in self._all:
            source.was_heard, name = False, source.about.sensor
            is_expected = self._estimator.system.sensors[name].starts_estimate
            if name in heard:
                self._estimator.retract(name, Problem.NO_PUBLISHER)
            elif (finding := source.why_silent()) and (
                is_expected or finding.problem is not Problem.NO_PUBLISHER
            ):
                self._estimator.note(*finding, sensor=name)
