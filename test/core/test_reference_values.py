"""Published figures: Särkkä and Svensson (2023), Durbin and Koopman, and closed forms."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from textbook import rmse

from kf_estimator import core


def series(data, name):
    return np.loadtxt(data / "reference" / name, delimiter=",", skiprows=1)


def integrated_noise(dt):
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def test_car_matches_sarkka(data):
    rows = series(data, "car_track.csv")
    transition = np.kron([[1, 0.1], [0, 1]], np.eye(2))
    process = core.LinearProcess(transition, np.kron(integrated_noise(0.1), np.eye(2)))
    sensor = core.LinearMeasurement(np.eye(2, 4), 0.25)
    start = core.KalmanFilter(process, [0, 0, 1, -1], 1)
    filtered, smoothed = start.copy().run(sensor, rows[:, 4:]), start.smooth(sensor, rows[:, 4:])
    assert rmse(filtered.means[:, :2] - rows[:, :2]) == pytest.approx(0.4253824660526518, rel=1e-12)
    assert rmse(smoothed.means[:, :2] - rows[:, :2]) == pytest.approx(
        0.26497104638205465, rel=1e-12
    )


PENDULUM = core.ProcessModel(
    lambda x, dt: np.array([x[0] + dt * x[1], x[1] - 9.81 * dt * np.sin(x[0])]),
    0.01 * integrated_noise(0.01),
)
SINE = core.MeasurementModel(lambda x: np.sin(x[0]), 0.1)
UNSCENTED = core.ScaledPoints(alpha=1, beta=0, kappa=1)


@pytest.mark.parametrize(
    ("kind", "points", "expected"),
    [
        (core.ExtendedKalmanFilter, None, (0.16830859061153763, 0.057446202494837)),
        (core.UnscentedKalmanFilter, UNSCENTED, (0.09524392125923083, 0.036617555415464256)),
        (
            core.SquareRootUnscentedKalmanFilter,
            UNSCENTED,
            (0.09524392125923083, 0.036617555415464256),
        ),
        (
            core.UnscentedKalmanFilter,
            core.CubaturePoints(),
            (0.1141966031380275, 0.04064624229594188),
        ),
    ],
)
def test_pendulum_matches_sarkka(data, kind, points, expected):
    rows = series(data, "pendulum.csv")
    start = kind(PENDULUM, [0, 0], 1, **({"points": points} if points else {}))
    results = start.copy().run(SINE, rows[:, 2], dt=0.01), start.smooth(SINE, rows[:, 2], dt=0.01)
    assert [rmse(each.means[:, 0] - rows[:, 0]) for each in results] == pytest.approx(
        expected, 1e-8
    )


def local_level(variances):
    r, q = variances
    return core.KalmanFilter(core.LinearProcess(1, q), 0, 1e7), core.LinearMeasurement(1, r)


def test_nile_matches_durbin_and_koopman(data):
    flow = series(data, "nile.csv")[:, 1]
    start, sensor = local_level([15099, 1469.1])
    smoothed = start.smooth(sensor, flow, predict_first=False)
    assert smoothed.log_likelihood == pytest.approx(-641.585578, abs=1e-6)
    assert start.mean[0] == pytest.approx(798.370293, abs=1e-6)
    assert start.covariance[0, 0] == pytest.approx(4032.157942, abs=1e-6)
    assert smoothed.means[0, 0] == pytest.approx(1111.220258, abs=1e-6)


def test_both_ways_of_learning_find_the_niles_variances(data):
    flow = series(data, "nile.csv")[:, 1]
    direct = core.maximize_likelihood(local_level, [1e3, 1e3], flow, predict_first=False)
    em = core.expectation_maximization(
        *local_level([1e3, 1e3]), flow, predict_first=False, iterations=2000, tolerance=1e-10
    )
    assert direct.converged
    assert direct.parameters == pytest.approx([15099, 1469.1], rel=2e-3)
    learnt = [em.measurement.noise[0, 0], em.process.noise[0, 0]]
    assert learnt == pytest.approx([15099, 1469.1], rel=2e-3)


def grow(x, t):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1))


GROWTH, SQUARE = core.ProcessModel(grow, 10), core.MeasurementModel(lambda x: x**2 / 20, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kf_estimator.core.LostTrackWarning")
@pytest.mark.parametrize(
    ("make", "low", "high"),
    [
        (core.ExtendedKalmanFilter, 20.0, 23.9),
        (partial(core.UnscentedKalmanFilter, points=core.ScaledPoints(1, 0, 2)), 11.4, 11.9),
        (partial(core.ParticleFilter, particles=50), 5.4, 5.7),
        (partial(core.ParticleFilter, particles=1000), 4.6, 4.8),
        (partial(core.GridFilter, cells=200), 4.6, 4.7),
    ],
)
def test_growth_model_errors_are_the_published_ones(make, low, high):
    """The figures are ranges over a few blocks of 100 runs, so ours may lie 4 % outside."""
    generator = np.random.default_rng(1)
    states = [generator.normal(0, np.sqrt(5), 100)]
    for k in range(100):
        states.append(grow(states[-1], k) + generator.normal(0, np.sqrt(10), 100))
    truth = np.transpose(states[1:])
    measured = truth**2 / 20 + generator.normal(size=truth.shape)
    means = [make(GROWTH, 0, 5).run(SQUARE, row).means[:, 0] for row in measured]
    assert 0.96 * low < rmse(np.ravel(means - truth)) < 1.04 * high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "linear", "optimal"),
    [
        (0.05, 8.251e-4, 7.917e-4),
        (0.1, 3.205e-3, 3.000e-3),
        (0.2, 1.149e-2, 1.067e-2),
        (0.5, 4.167e-2, 4.167e-2),
        (0.8, 5.993e-2, 5.729e-2),
        (1, 6.667e-2, 6.250e-2),
        (2, 7.843e-2, 7.292e-2),
        (5, 8.251e-2, 7.917e-2),
    ],
)
def test_uniform_noise_reaches_the_optimal_variance(a, linear, optimal):
    """The posterior's variance, averaged over z by quadrature, against the closed form."""
    still, sensor = core.LinearProcess(1, 0), core.LinearMeasurement(1, stats.uniform(-a, 2 * a))
    kalman = core.KalmanFilter(still, 0.5, 1 / 12)
    kalman.update(sensor, 0.3)
    assert kalman.covariance[0, 0] == pytest.approx(linear, rel=1e-3)

    values = -a + (1 + 2 * a) * (np.arange(200) + 0.5) / 200
    overlap = np.minimum(1, values + a) - np.maximum(0, values - a)
    for start in (
        core.GridFilter(still, prior=stats.uniform(), cells=4000),
        core.ParticleFilter(still, prior=stats.uniform(), particles=50_000),
    ):
        variances = []
        for z in values:
            posterior = start.copy()
            posterior.update(sensor, z)
            variances.append(posterior.covariance[0, 0])
        # The variance of 50,000 uniform samples is itself uncertain by 0.4 %.
        tolerance = 0.015 if isinstance(start, core.ParticleFilter) else 0.005
        assert np.average(variances, weights=overlap) == pytest.approx(optimal, rel=tolerance)
