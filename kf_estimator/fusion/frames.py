"""Rigid transforms, and a small TF cache that never blocks."""

from __future__ import annotations

import bisect
import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

from transforms3d.euler import euler2quat, quat2euler

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.settings import SECOND
from kf_estimator.models.robot import rotation_matrix

_SAMPLES_KEPT = 500
_MAX_FRAMES = 2000
_LEAST_SILENCE, _SILENT_PERIODS = 3 * SECOND, 5  # after which a broadcaster is missed


def from_euler(roll: float, pitch: float, yaw: float) -> Quaternion:
    w, x, y, z = euler2quat(roll, pitch, yaw).tolist()
    return x, y, z, w


def to_euler(q: Quaternion) -> Triple:
    roll, pitch, yaw = quat2euler((q[3], *q[:3]))
    return roll, pitch, yaw


class Transform(NamedTuple):
    """The pose of a child frame in its parent."""

    translation: Triple = rot.ZERO
    rotation: Quaternion = rot.IDENTITY

    @classmethod
    def from_xyz_rpy(cls, values: Sequence[float]) -> Transform:
        x, y, z, roll, pitch, yaw = map(float, values)
        return cls((x, y, z), from_euler(roll, pitch, yaw))

    def apply(self, point: Triple) -> Triple:
        return rot.shifted(self.translation, 1.0, rot.rotate(self.rotation, point))

    def then(self, child: Transform) -> Transform:
        """Chain parent->this and this->child into parent->child."""
        return Transform(self.apply(child.translation), rot.compose(self.rotation, child.rotation))

    def inverse(self) -> Transform:
        back = rot.inverse(self.rotation)
        return Transform(rot.scaled(-1.0, rot.rotate(back, self.translation)), back)

    def matrix(self) -> Array:
        return rotation_matrix(self.rotation)

    def toward(self, other: Transform, share: float) -> Transform:
        shift = rot.shifted(other.translation, -1.0, self.translation)
        turn = rot.log(rot.compose(other.rotation, rot.inverse(self.rotation)))
        return Transform(
            rot.shifted(self.translation, share, shift),
            rot.compose(rot.exp(rot.scaled(share, turn)), self.rotation),
        )


SAME = Transform()


class _Edge(NamedTuple):
    parent: str
    stamps: list[int]  # empty if static
    transforms: list[Transform]

    def at(self, stamp: int, lead: int) -> Transform:
        stamps, transforms = self.stamps, self.transforms
        index = bisect.bisect_left(stamps, stamp)
        if index == len(stamps) and (index < 2 or stamp - stamps[-1] > lead):
            return transforms[-1]
        if index == 0:
            return transforms[0]
        index = min(index, len(stamps) - 1)
        share = (stamp - stamps[index - 1]) / (stamps[index] - stamps[index - 1])
        return transforms[index - 1].toward(transforms[index], min(share, 4.0))

    def silence_before(self, stamp: int) -> int:
        """Return how old the newest sample is, if that is far more than is usual; else zero."""
        stamps = self.stamps
        if not stamps or (age := stamp - stamps[-1]) < _LEAST_SILENCE:
            return 0
        return (
            age if age * max(len(stamps) - 1, 1) > _SILENT_PERIODS * (stamps[-1] - stamps[0]) else 0
        )


class Memo(dict[str, Transform]):
    """A plain dict cannot be referred to weakly."""


class FrameTree:
    """Transforms between named frames. A leading slash in a name is ignored, as in tf2."""

    def __init__(self) -> None:
        self._edges: dict[str, _Edge] = {}
        self._static_answers: dict[tuple[str, str], Transform] = {}
        self._memos: weakref.WeakValueDictionary[int, Memo] = weakref.WeakValueDictionary()
        self.needs_moving_frames = False
        """Whether a lookup has failed or used /tf: only then is that busy topic worth reading."""
        self.keeps_history = False
        """Whether frames that lookups have used keep all their samples, for a second pass."""
        self.moving_in_use: set[str] = set()
        self.outdated: dict[str, str] = {}
        """By frame, what lookups have found of broadcasters that fell silent."""

    def add(self, parent: str, child: str, transform: Transform, stamp: int | None = None) -> None:
        """Record parent->child; without a stamp it is static."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        norm = math.hypot(*transform.rotation)
        if not (0.9 < norm < 1.1 and math.hypot(*transform.translation) < 1e9) or parent == child:
            raise ValueError(f"{parent}->{child} is not a valid transform: {transform}")
        if abs(norm - 1) > 1e-12:
            transform = Transform(transform.translation, rot.normalized(transform.rotation))
        edge = self._edges.get(child)
        if edge is None and len(self._edges) >= _MAX_FRAMES:
            raise ValueError(f"there are more than {_MAX_FRAMES} frames")
        if stamp is None or edge is None or edge.parent != parent or not edge.stamps:
            self._edges[child] = _Edge(parent, [] if stamp is None else [stamp], [transform])
            self._static_answers.clear()
            for memo in self._memos.values():
                memo.clear()
            return
        index = bisect.bisect_left(edge.stamps, stamp)
        end = index + (edge.stamps[index : index + 1] == [stamp])
        edge.stamps[index:end], edge.transforms[index:end] = [stamp], [transform]
        if not (self.keeps_history and child in self.moving_in_use):
            del edge.stamps[:-_SAMPLES_KEPT], edge.transforms[:-_SAMPLES_KEPT]

    def lookup(self, parent: str, child: str, stamp: int, lead: int = 0) -> Transform | None:
        """Return child's pose in parent: interpolated, or the nearest if the stamp is outside.

        Up to `lead` nanoseconds past the newest sample, the motion is extrapolated.
        """
        answer = self._static_answers.get((parent, child))
        if answer is not None:
            return answer
        upward, downward = self._path(parent.lstrip("/")), self._path(child.lstrip("/"))
        if upward[-1] != downward[-1]:
            self.needs_moving_frames = True
            return None
        while upward and downward and upward[-1] == downward[-1]:
            del upward[-1], downward[-1]
        answer = SAME
        for frame in upward:
            answer = answer.then(self._edges[frame].at(stamp, lead).inverse())
        for frame in reversed(downward):
            answer = answer.then(self._edges[frame].at(stamp, lead))
        if any(self._edges[frame].stamps for frame in upward + downward):
            self.needs_moving_frames = True
            self.moving_in_use.update(upward, downward)
            for frame in upward + downward:
                if age := (edge := self._edges[frame]).silence_before(stamp):
                    self.outdated[frame] = f"{edge.parent} -> {frame} is {age / SECOND:.0f} s old"
        elif len(self._static_answers) < _MAX_FRAMES:
            self._static_answers[parent, child] = answer
        return answer

    def is_fixed(self, parent: str, child: str) -> bool:
        """Say whether a lookup that has just been made used static transforms alone."""
        return (parent, child) in self._static_answers

    def memo(self) -> Memo:
        """Return a place for what follows from fixed transforms; it is emptied when one changes."""
        memo = Memo()
        self._memos[id(memo)] = memo
        return memo

    def _path(self, frame: str) -> list[str]:
        path = [frame]
        while frame in self._edges and (frame := self._edges[frame].parent) not in path:
            path.append(frame)
        return path

    def parents(self) -> dict[str, str]:
        return {child: edge.parent for child, edge in self._edges.items()}

    def describe(self) -> str:
        names = sorted({*self._edges, *self.parents().values()})
        shown = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
        return f"known frames: {shown or 'none'}"

    def forget_moving_frames(self) -> None:
        self._edges = {child: edge for child, edge in self._edges.items() if not edge.stamps}
