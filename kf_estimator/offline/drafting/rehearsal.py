"""A finished draft, run over the bag as the node would: what is wrong with the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.health import Health
from kf_estimator.fusion.judging.charges import CAUSES
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.offline.replay import Replay

_MOST_REJECTED = 0.2
_REVIEWED = 600.0  # seconds; on slow sensors the reviews cost more than the filter
_WORST_FIT = 3.0  # times the expected size of the innovations
_UNKNOWN_HEADING = 0.5  # a sigma, in radians
_FASTEST = 400.0  # m/s
_FAULTS = (*CAUSES, Problem.DISAGREES, Problem.IMPLAUSIBLE, Problem.UNFUSED_MOTION)


class Rehearsal(NamedTuple):
    failures: list[str]
    """Why the estimate is not to be trusted."""
    findings: list[str]


def rehearse(replay: Replay, progress: Callable[[int], object]) -> Rehearsal:
    estimator, course = replay.pipeline.estimator, list[tuple[float, float, bool]]()
    for output in replay.run(progress):
        if isinstance(estimate := output.estimate, RobotEstimate):
            speed = math.hypot(*estimate.linear_velocity)
            course.append((speed, estimate.sigma("yaw"), estimate.is_located))
        if len(course) == round(_REVIEWED * estimator.settings.frequency):
            estimator.stop_reviews()
    health, system = estimator.health(overall=True), estimator.system
    assert isinstance(system, RobotSystem)
    failures = list(_of_sensors(health, system))
    if course:
        speeds, headings, is_located = np.array(course, float).T
        if not (fastest := np.quantile(speeds, 0.95)) < _FASTEST:
            failures.insert(0, f"it diverges, to a speed of {fastest:.0f} m/s")
        if not (is_located.any() or system.unaided):
            failures.append("it never finds its position")
        is_sought = "yaw" in system.sought and (system.finds_heading or system.compasses)
        if is_sought and (share := np.mean(headings > _UNKNOWN_HEADING)) > 0.5:
            when = "never finds its heading" if share == 1 else "lacks its heading most of the time"
            failures.append(f"it {when}; record more motion, or add a sensor of heading")
    findings = [
        f"{name}: {finding}"
        for name, sensor in health.sensors.items()
        for finding in sensor.findings
        if finding.problem in _FAULTS
    ]
    return Rehearsal(failures, findings)


def _of_sensors(health: Health, system: RobotSystem) -> Iterator[str]:
    for name, sensor in health.sensors.items():
        idle = sum(sensor.dropped.get(each.label, 0) for each in (Problem.NO_FIX, Problem.EMPTY))
        usable = sensor.received - idle
        problems = {finding.problem for finding in sensor.findings}
        if usable and (share := 1 - sensor.fused / usable) > _MOST_REJECTED:
            cause = max(sensor.dropped, key=sensor.dropped.__getitem__, default="unknown")
            if Problem.GATE in problems or share > 0.9:
                yield f"it does not use {100 * share:.0f} % of the readings of {name} ({cause})"
        elif Problem.RECOVERED in problems:
            yield f"it drifts so far from {name} that it has to start again there"
        elif system.sensors[name].is_global and (sensor.mean_nis or 0.0) > _WORST_FIT**2:
            factor = math.sqrt(sensor.mean_nis or 0.0)
            yield f"it misses the readings of {name} by {factor:.0f} times what it expects"
