"""Track a Van der Pol oscillator from its noisy position, and recover its unknown mass."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import odeint

from kf_estimator import core


def derivative(x, p):
    position, velocity = x
    return np.array([velocity, (-2 * (position**2 - 1) * velocity - position) / p[0]])


MASS, DT = 2.0, 0.05
times = DT * np.arange(601)
truth = odeint(lambda x, t: derivative(x, [MASS]), [1.0, 0.0], times)[1:]
measured = truth[:, 0] + np.random.default_rng(0).normal(0, 0.2, len(truth))

process = core.ProcessModel(derivative, [0, 1e-4], parameters={"mass": 1.4}, continuous=True)
system = core.Augmentation(process, mean=[1.0, 0.0], covariance=0.1)
system.estimate_parameter("mass", sigma=0.4)
ukf = core.UnscentedKalmanFilter(system.process, system.mean, system.covariance)
result = ukf.run(core.LinearMeasurement([1, 0], noise=0.2**2), measured, dt=DT)

mass, sigma = result.means[:, 2], np.sqrt(result.covariances[:, 2, 2])
print(f"mass {mass[-1]:.3f} ± {sigma[-1]:.3f}, truly {MASS}")

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(result.times, measured, ".", color="0.7", markersize=3, label="measured")
top.plot(result.times, result.means[:, 0], label="estimate")
top.set(ylabel="position", ylim=(-3, 4))
top.legend(ncol=2)
bottom.fill_between(result.times, mass - 2 * sigma, mass + 2 * sigma, alpha=0.3)
bottom.plot(result.times, mass)
bottom.axhline(MASS, color="k", linestyle=":")
bottom.set(xlabel="time (s)", ylabel="mass ± 2σ")
figure.savefig("van_der_pol.png")
