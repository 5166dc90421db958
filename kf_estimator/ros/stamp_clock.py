"""/clock from a topic's stamps, for a bag of a simulation that was recorded without it."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from kf_estimator.files import InputError
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import decoding
from kf_estimator.ros.inbox import Inbox, message_class, qos


class StampClock(Node):
    def __init__(self) -> None:
        super().__init__("stamp_clock")
        topic, name = (self.declare_parameter(key, "").value for key in ("topic", "type"))
        kind = message_class(name)
        if not (topic and kind):
            raise InputError("give the parameters topic and type, of a message with a header")
        self._publisher = self.create_publisher(Clock, "/clock", 10)
        self._inbox = Inbox(self, kind, topic, qos(10), self._tell_time)

    def _tell_time(self) -> None:
        for data in self._inbox.drain():
            with contextlib.suppress(decoding.MalformedMessageError):
                if stamp := decoding.time(data):
                    message = Clock()
                    message.clock.sec, message.clock.nanosec = divmod(stamp, SECOND)
                    self._publisher.publish(message)

    def run(self, keeps_running: Callable[[], bool]) -> None:
        while keeps_running():
            time.sleep(0.1)
