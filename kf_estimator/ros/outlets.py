"""The node's publishers. A message that nobody listens to is not even encoded."""

from __future__ import annotations

from rclpy.node import Node

from kf_estimator.messages.pipeline import Output, Pipeline
from kf_estimator.ros.inbox import message_class
from kf_estimator.ros.transforms import TransformListener

_ALWAYS = ("odometry/filtered", "odometry/local", "/tf")


class Outlets:
    def __init__(self, node: Node, pipeline: Pipeline, listener: TransformListener | None) -> None:
        self._listener = listener
        self._all = [
            (topic, node.create_publisher(kind, topic, 100 if topic == "/tf" else 10), encode)
            for topic, (name, encode) in pipeline.topics().items()
            if (kind := message_class(name)) is not None
        ]
        self._heard = self._all
        self.count = 0

    def find_listeners(self) -> None:
        self._heard = [
            each for each in self._all if each[0] in _ALWAYS or each[1].get_subscription_count()
        ]

    def publish(self, output: Output) -> None:
        self.count += 1
        for topic, publisher, encode in self._heard:
            if data := encode(output):
                if topic == "/tf" and self._listener is not None:
                    self._listener.sent.append(data)
                publisher.publish(data)
