"""Running the estimator on a simulated course, and its errors against that course's truth."""

from typing import NamedTuple

import numpy as np
from helpers import SECOND, START, estimator
from scipy.spatial.transform import Rotation

from kf_estimator.offline.simulation import courses
from kf_estimator.offline.simulation.instruments import Instruments
from kf_estimator.offline.simulator import DATUM


def winding(duration=40, stops=(), speed=1.0, side=0.0, heading=0.0, seed=0):
    """Return the instruments of a ground robot that stands for 3 s, and at each stop."""
    times = courses.seconds(duration)
    going = courses.under_way(times, (-1, 3), *stops)
    velocities = [going * speed * (1 + 0.2 * np.sin(times / 2)), going * side, 0 * times]
    course = courses.driven(velocities, going * (0.1 + 0.25 * np.sin(times / 4)), heading)
    return Instruments(course, np.random.default_rng(seed))


def between(readings, start, end, change):
    """Change the readings of those seconds; None drops one."""
    changed = (change(r) if start <= (r.stamp - START) / SECOND < end else r for r in readings)
    return [each for each in changed if each is not None]


class Run(NamedTuple):
    estimator: object
    estimates: list
    errors: np.ndarray
    """At each whole second from the first on: position, and rotation about the world's axes."""
    levels: list

    @property
    def distances(self):
        return np.linalg.norm(self.errors[:, :2], axis=1)

    def found(self):
        """Return each sensor that has findings, with their details by label."""
        sensors = self.estimator.health(overall=True).sensors
        told = {n: {f.problem.label: f.detail for f in s.findings} for n, s in sensors.items()}
        return {name: findings for name, findings in told.items() if findings}


def run(course, readings, **parameters):
    ours = estimator(**{"datum": list(DATUM), **parameters})
    waiting = sorted(((r.stamp, n, r) for n in readings for r in readings[n]), key=lambda m: -m[0])
    estimates, errors, levels = [], [], []
    for stamp in range(START + SECOND, START + round(course.times[-1] * SECOND) + 1, SECOND):
        while waiting and waiting[-1][0] <= stamp:
            ours.add(*waiting.pop()[1:])
        estimates.append(estimate := ours.estimate_at(stamp))
        k = course.index(stamp)
        turn = Rotation.from_quat(estimate.orientation) * course.attitudes[k].inv()
        errors.append([*(estimate.position - course.positions[k]), *turn.as_rotvec()])
        levels.append(ours.health().level)
    return Run(ours, estimates, np.array(errors), levels)
