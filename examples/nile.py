"""Learn the two variances of the Nile's yearly flow, by EM and by direct maximum likelihood.

python examples/nile.py nile.csv, with columns year and volume (Cobb 1978; Durbin and Koopman).
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from kf_estimator import core

if len(sys.argv) != 2:
    sys.exit(__doc__)
years, flow = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, unpack=True)


def local_level(variances):
    r, q = variances
    return core.KalmanFilter(core.LinearProcess(1, q), 0, 1e7), core.LinearMeasurement(1, r)


guess = [1000.0, 1000.0]
em = core.expectation_maximization(*local_level(guess), flow, iterations=1000, predict_first=False)
direct = core.maximize_likelihood(local_level, guess, flow, predict_first=False)
print(f"EM      R {em.measurement.noise[0, 0]:.0f} Q {em.process.noise[0, 0]:.0f}")
print("direct  R {:.0f} Q {:.0f}".format(*direct.parameters))

kalman, gauge = local_level(direct.parameters)
smoothed = kalman.smooth(gauge, flow, predict_first=False)
level, sigma = smoothed.means[:, 0], np.sqrt(smoothed.covariances[:, 0, 0])

figure, axes = plt.subplots(layout="constrained")
axes.plot(years, flow, ".", color="0.5", label="measured")
axes.fill_between(years, level - 2 * sigma, level + 2 * sigma, alpha=0.3)
axes.plot(years, level, label="smoothed level ± 2σ")
axes.set(xlabel="year", ylabel="flow (10⁸ m³)")
axes.legend()
figure.savefig("nile.png")
