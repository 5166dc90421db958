"""One model under every filter. z = x²/20 hides the sign of x, so the posterior has two peaks."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from kf_estimator import core


def grow(x, t):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1))


def observe(x):
    return x**2 / 20


process, sensor = core.ProcessModel(grow, noise=10), core.MeasurementModel(observe, noise=1)
prior, points = (process, 0.0, 5.0), core.JulierPoints()
filters = {
    "EKF": core.ExtendedKalmanFilter(*prior),
    "second-order EKF": core.ExtendedKalmanFilter(*prior, order=2),
    "iterated EKF": core.ExtendedKalmanFilter(*prior, iterations=10),
    "UKF": core.UnscentedKalmanFilter(*prior, points=points),
    "square-root UKF": core.SquareRootUnscentedKalmanFilter(*prior, points=points),
    "50 particles": core.ParticleFilter(*prior, particles=50),
    "1000 particles": core.ParticleFilter(*prior, particles=1000),
    "grid": core.GridFilter(*prior, cells=200),
}

generator = np.random.default_rng(0)
states = [generator.normal(0, np.sqrt(5), 20)]
for k in range(100):
    states.append(grow(states[-1], k) + generator.normal(0, np.sqrt(10), 20))
truth = np.transpose(states[1:])
runs = observe(truth) + generator.normal(size=truth.shape)

warnings.simplefilter("ignore", core.LostTrackWarning)  # 50 particles sometimes do
errors = {}  # the second-order EKF diverges here: f bends too sharply for a Taylor series
for name, start in filters.items():
    means = [start.copy().run(sensor, run).means[:, 0] for run in runs]
    errors[name] = np.sqrt(np.mean((means - truth) ** 2))
    print(f"{name:17} {errors[name]:.1f}")

figure, axes = plt.subplots(layout="constrained")
axes.bar_label(axes.barh(list(errors), list(errors.values())), fmt="%.1f", padding=2)
axes.set(xlabel="RMS error over 20 runs", xscale="log", xlim=(1, 3000))
axes.invert_yaxis()
figure.savefig("growth_model.png")
