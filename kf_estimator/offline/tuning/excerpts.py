"""The part of a recording on which many passes are made, and the estimate that they start from.

Finding the first pose costs many times an ordinary row, so it is done once, by a pilot.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.policies.navigator import Navigator, navigator_for
from kf_estimator.fusion.rows import Row
from kf_estimator.fusion.settings import Settings, for_field
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.state import NEVER
from kf_estimator.models import fields
from kf_estimator.offline.capture import Capture, Stretch

_PILOTS_STEP = 50  # rows
_SAMPLES_PER_READING = 2  # an IMU's sample that drives the model is that much cheaper
_DOUBT_OF_PILOT = 4.0  # a factor on its covariance
_KNOWN_HEADING = 0.5  # a sigma
_LONGEST_PILOT = 0.6  # of a stretch


def unreviewed(system: System) -> Navigator:
    """Reviews would set a sensor aside under one candidate's noise and not under the next."""
    navigator = navigator_for(system)
    navigator.track.now.next_review = NEVER
    return navigator


@dataclass(frozen=True)
class Excerpt:
    capture: Capture
    whole: Stretch
    stretch: Stretch
    start: RobotEstimate | None = None
    """The pilot's; None if the passes find their own."""

    def navigator(self, settings: Settings) -> Navigator:
        if (start := self.start) is None:
            return unreviewed(self.capture.system(settings))
        has: tuple[str, ...] = fields.PLANAR if settings.model == "planar" else fields.POSE
        has += fields.WORLD_VELOCITY * (settings.model == "inertial")
        given = [n for n in fields.POSE + fields.WORLD_VELOCITY if n in has and n in start.names]
        started = dataclasses.replace(
            settings,
            initial_state={name: start[name] for name in given},
            initial_sigma=None,
            initial_correlation={},
            assume_start=False,
        )
        navigator = unreviewed(system := self.capture.system(started))
        learnt = [name for name in _estimated(system) if name in start.names and start.sigma(name)]
        theirs = [start.names.index(name) for name in given + learnt]
        # Under another delay, the robot is where it was up to a second before or after.
        speed = math.hypot(*start.linear_velocity)
        moves = {"position": speed, "velocity": 0.1 * speed, "yaw": 0.1}
        slack = [for_field(moves, name, 0.0) for name in given + learnt]
        navigator.track.restart(
            np.array(list(map(system.space.stored_index, learnt)), int),
            np.array([start[name] for name in learnt]),
            np.array(list(map(system.space.index, given + learnt))),
            _DOUBT_OF_PILOT * start.covariance[np.ix_(theirs, theirs)] + np.diag(slack) ** 2,
        )
        return navigator


def _estimated(system: System) -> list[str]:
    return [
        f"{name}.{state}"
        for name, sensor in system.sensors.items()
        for state, prior in sensor.priors.items()
        if prior.sigma
    ]


def in_full(captures: Sequence[Capture]) -> list[Excerpt]:
    return [Excerpt(each, stretch, stretch) for each in captures for stretch in each.stretches]


def shortened(captures: Sequence[Capture], settings: Settings, most: int) -> list[Excerpt]:
    """Return so many readings in all, from where the robot has found itself."""
    most *= _SAMPLES_PER_READING if settings.model in ("inertial", "attitude") else 1
    share = min(1.0, most / max(sum(len(each.whole.readings) for each in in_full(captures)), 1))
    return [
        _piloted(each, settings, max(round(share * len(each.whole.readings)), 1))
        for each in in_full(captures)
    ]


def _piloted(full: Excerpt, settings: Settings, count: int) -> Excerpt:
    system, first, start = full.capture.system(settings), 0, None
    if isinstance(system, RobotSystem) and "px" in system.sought:
        first, start = _pilot(system, full.whole)
    stretch = Stretch()
    stretch.readings = full.whole.readings[first : first + count]
    return Excerpt(full.capture, full.whole, stretch, start)


def _pilot(system: RobotSystem, stretch: Stretch) -> tuple[int, RobotEstimate | None]:
    """Return the place of the first reading after the search, and the estimate there."""
    (rows, readings), navigator = stretch.table(system), unreviewed(system)
    records, now = np.empty((len(rows), system.record_width)), navigator.track.now
    stamps, done, has_sought = Row.column(rows, "stamp"), 0, False
    while done < _LONGEST_PILOT * len(rows):
        last = min(done + _PILOTS_STEP, len(rows)) - 1
        end = int(np.searchsorted(stamps, stamps[last], side="right"))
        navigator.take(rows, records, done, end)
        done, has_sought = end, has_sought or now.is_seeking
        if has_sought and not now.is_seeking and done < len(rows):
            estimate = navigator.estimate()
            assert isinstance(estimate, RobotEstimate)
            is_finite = np.abs([estimate.values, estimate.sigmas]).max() < 1e6
            if is_finite and estimate.sigma("yaw") < _KNOWN_HEADING:
                return int(readings[done]), estimate
        if not has_sought and navigator.estimate().sigmas[:2].max() < 100:
            break  # it needs no search
    return 0, None
