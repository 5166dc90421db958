"""Listening to TF, and to /tf only as much as is needed: on a real robot it is a busy topic."""

from __future__ import annotations

from collections import deque

from rclpy.node import Node

from kf_estimator.fusion.problems import Problem
from kf_estimator.messages import names
from kf_estimator.messages.pipeline import Pipeline
from kf_estimator.ros.inbox import Inbox, message_class, qos

TF_MESSAGE = message_class(names.TF)

_DEPTH = 200
_QUIET_CHECKS = 3  # before a busy /tf, of which nothing is needed, is left


class TransformListener:
    """Reads /tf when a lookup needs it. Otherwise it samples /tf for a rival broadcaster."""

    def __init__(self, node: Node, pipeline: Pipeline) -> None:
        self._node, self._pipeline, self._frames = node, pipeline, pipeline.estimator.frames
        self._static = Inbox(node, TF_MESSAGE, "/tf_static", qos(100, latched=True))
        self._moving: Inbox | None = Inbox(node, TF_MESSAGE, "/tf", qos(_DEPTH))
        self._children = [f"{child}\0".encode() for child in pipeline.broadcast_children()]
        self.sent: deque[bytes] = deque(maxlen=2 * _DEPTH)
        """This node's own latest messages."""
        self._is_needed, self._publishers, self._quiet = True, 0, 0
        self._has_rival = False

    def read(self) -> None:
        """Call before each cycle."""
        self._read_static()  # always, or a sensor's first reading would miss a mount that has come
        if self._is_needed or self._frames.needs_moving_frames:
            self._moving = self._moving or Inbox(self._node, TF_MESSAGE, "/tf", qos(_DEPTH))
            for data in self._of_others(self._moving.drain()):
                self._take(data)

    def _of_others(self, messages: list[bytes]) -> list[bytes]:
        return [
            data
            for data in messages
            if not (any(child in data for child in self._children) and data in self.sent)
        ]

    def _read_static(self) -> None:
        for data in self._static.drain():
            self._take(data, is_static=True)

    def _take(self, data: bytes, is_static: bool = False) -> None:
        for parent, child, _, _ in self._pipeline.receive_transforms(data, is_static=is_static):
            self._has_rival = True
            self._pipeline.estimator.note(Problem.OTHER_BROADCASTER, f"{parent} -> {child}")

    def _seek_rival(self, sample: list[bytes]) -> None:
        """Decode one message of each layout, since a robot's many joints name our frame too."""
        suspects = {
            (len(data), child, data.rfind(child)): data
            for data in self._of_others(sample)
            for child in self._children
            if child in data
        }
        for data in suspects.values():
            self._take(data)

    def check(self) -> None:
        """Call once a second."""
        self._read_static()
        frames = self._frames  # a slow sensor's moving mount must be at hand between its lookups
        self._is_needed = frames.needs_moving_frames or bool(frames.moving_in_use)
        frames.needs_moving_frames = bool(frames.moving_in_use)
        others = self._node.count_publishers(self._node.resolve_topic_name("/tf")) - bool(
            self._children
        )
        is_watched = others > 0 and bool(self._children)
        has_changed, self._publishers = others != self._publishers, others
        self._quiet = 0 if has_changed or self._is_needed or self._has_rival else self._quiet + 1
        self._has_rival = False
        if self._moving is None:
            if has_changed and is_watched:
                self._moving = Inbox(self._node, TF_MESSAGE, "/tf", qos(_DEPTH))
        elif not self._is_needed:
            sample = self._moving.drain()
            self._seek_rival(sample)
            is_busy = len(sample) == _DEPTH and self._quiet >= _QUIET_CHECKS
            if is_busy or not is_watched:
                self._moving.close()
                self._moving = None
