"""x ~ U[0, 1], z = x + U[-a, a]. The Kalman filter is only the best linear estimator of x."""

import matplotlib.pyplot as plt
from scipy import stats

from kf_estimator import core

A, Z = 0.2, 0.95
constant, sensor = (
    core.LinearProcess(1, noise=0),
    core.LinearMeasurement(1, stats.uniform(-A, 2 * A)),
)
kalman = core.KalmanFilter(constant, 0.5, 1 / 12)
grid = core.GridFilter(constant, prior=stats.uniform(), cells=1000)
particles = core.ParticleFilter(constant, prior=stats.uniform(), particles=100_000)

print(f"exact     mean {(Z - A + 1) / 2:.3f} variance {(1 - Z + A) ** 2 / 12:.5f}")
for name, each in {"Kalman": kalman, "grid": grid, "particles": particles}.items():
    each.update(sensor, Z)
    print(f"{name:9} mean {each.mean[0]:.3f} variance {each.covariance[0, 0]:.5f}")

figure, axes = plt.subplots(layout="constrained")
x = [0.5 + k / 200 for k in range(160)]
axes.hist(
    particles.points[:, 0],
    50,
    weights=particles.weights,
    density=True,
    color="0.8",
    label="particles",
)
axes.plot(grid.axes[0], grid.density, label="grid")
axes.plot(x, stats.norm.pdf(x, kalman.mean[0], kalman.covariance[0, 0] ** 0.5), label="Kalman")
axes.set(xlim=(0.5, 1.3), xlabel="x", ylabel=f"posterior density after z = {Z}")
axes.legend()
figure.savefig("uniform_noise.png")
