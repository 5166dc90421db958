"""Track a target that flies straight and turns: an IMM against each of its two models alone."""

import matplotlib.pyplot as plt
import numpy as np

from kf_estimator import core

turning = core.coordinated_turn(noise=0.5, turn_noise=2e-3)
straight = core.constant_velocity(2, noise=0.01, states=turning.space)
radar = core.LinearMeasurement(np.eye(2, 5), noise=10.0**2, outputs=["px", "py"])

# The truth: legs of so many seconds, each at a steady turn rate.
generator, state, legs = np.random.default_rng(0), np.array([0.0, 0.0, 30.0, 0.0, 0.0]), []
for seconds, rate in (
    (60, 0.0),
    (20, 0.15),
    (60, 0.0),
    (15, -0.2),
    (70, 0.0),
    (15, 0.1),
    (60, 0.0),
):
    start = [*state[:4], rate]
    legs.append(core.simulate(core.coordinated_turn(0, 0), radar, seconds, start, seed=generator))
    state = legs[-1].states[-1]
truth = np.vstack([leg.states for leg in legs])
measured = np.vstack([leg.measurements for leg in legs])

prior = [0.0, 0.0, 30.0, 0.0, 0.0], [100.0, 100.0, 25.0, 25.0, 1e-3]
modes = [core.KalmanFilter(straight, *prior), core.ExtendedKalmanFilter(turning, *prior)]
filters = {
    "straight alone": modes[0].copy(),
    "turning alone": modes[1].copy(),
    "IMM": core.InteractingMultipleModel(modes, dwell=[60.0, 20.0]),
}
results = {name: each.run(radar, measured, dt=1.0) for name, each in filters.items()}
errors = {name: np.hypot(*(each.means - truth)[:, :2].T) for name, each in results.items()}
for name, error in {"radar": np.hypot(*(measured - truth[:, :2]).T), **errors}.items():
    print(f"{name:16} {np.sqrt(np.mean(error**2)):.1f} m")

figure, axes = plt.subplot_mosaic("ab;ac", figsize=(11, 5), layout="constrained")
times, colours = results["IMM"].times, dict(zip(results, ("C2", "C1", "C0"), strict=True))
axes["a"].plot(*measured.T, ".", color="0.7", markersize=4, label="radar")
for name, result in results.items():
    axes["a"].plot(*result.means[:, :2].T, color=colours[name], linewidth=1, label=name)
    smoothed = np.sqrt(np.convolve(errors[name] ** 2, np.ones(9) / 9, "same"))
    axes["b"].semilogy(times, smoothed, color=colours[name])
axes["a"].set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
axes["a"].legend()
axes["b"].set(ylabel="RMS error over 9 s (m)")
axes["c"].fill_between(times, truth[:, 4] != 0, color="0.9", label="truly turning")
axes["c"].plot(times, results["IMM"].mode_probabilities[:, 1], label="IMM")
axes["c"].set(xlabel="time (s)", ylabel="probability of the turn", ylim=(0, 1.25))
axes["c"].legend(ncol=2, loc="upper center")
figure.savefig("manoeuvring_target.png")
