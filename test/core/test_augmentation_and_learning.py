"""Judged by simulation: the truth is drawn from the stated law, and NEES by chi-square bounds."""

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy import stats

from kf_estimator import core

RUNS, STEPS = 400, 40


def is_consistent(start, sensor, truth, measured):
    finals = [start.copy().run(sensor, row) for row in measured.T]
    values = core.nees(
        truth[:, None],
        [final.means[-1, :1] for final in finals],
        [final.covariances[-1, :1, :1] for final in finals],
    )
    low, high = core.chi_square_bounds(1, RUNS, 0.99)
    return low < values.mean() < high


def coloured(generator, transition, variance):
    noise = [generator.normal(0, np.sqrt(variance / (1 - transition**2)), RUNS)]
    for _ in range(STEPS):
        noise.append(transition * noise[-1] + generator.normal(0, np.sqrt(variance), RUNS))
    return np.array(noise)


def simulate(generator, process_noise, measurement_noise):
    state, measured = generator.normal(size=RUNS), []
    for k in range(STEPS):
        state = 0.8 * state + process_noise[k]
        measured.append(state + measurement_noise[k])
    return state, np.array(measured)


def kalman(system, kind=core.KalmanFilter):
    return kind(system.process, system.mean, system.covariance)


def ignoring(q, r):
    return core.KalmanFilter(core.LinearProcess(0.8, q), 0, 1), core.LinearMeasurement(1, r)


@pytest.mark.parametrize("by_time", [False, True])
def test_coloured_measurement_noise(by_time):
    generator = np.random.default_rng(0)
    data = simulate(generator, generator.normal(size=(STEPS, RUNS)), coloured(generator, 0.9, 0.76))
    system = core.Augmentation(core.LinearProcess(0.8, 1), 0, 1)
    law = (
        {"noise": 4, "correlation_time": -1 / np.log(0.9)}
        if by_time
        else {"noise": 0.76, "transition": 0.9}
    )
    sensor = system.colour_measurement_noise(core.LinearMeasurement(1, 0), **law)
    assert is_consistent(kalman(system), sensor, *data)
    assert not is_consistent(*ignoring(1, 4), *data)


def test_coloured_process_noise_with_a_users_own_function():
    generator = np.random.default_rng(1)
    white = generator.normal(0, 3, (STEPS, RUNS))
    data = simulate(generator, coloured(generator, 0.9, 0.19), white)
    system = core.Augmentation(core.ProcessModel(lambda x: 0.8 * x, 0), 0, 1)
    system.colour_process_noise(0.19, transition=0.9)
    sensor = core.MeasurementModel(lambda x: x, 9)
    assert is_consistent(kalman(system, core.UnscentedKalmanFilter), sensor, *data)
    assert not is_consistent(*ignoring(1, 9), *data)


@pytest.mark.parametrize("with_next_step", [False, True])
def test_correlated_noise(with_next_step):
    generator = np.random.default_rng(2)
    w, v = generator.multivariate_normal([0, 0], [[1, -0.9], [-0.9, 1]], (RUNS, STEPS + 1)).T
    data = simulate(generator, w, v[1:] if with_next_step else v)
    system = core.Augmentation(core.LinearProcess(0.8, 1), 0, 1)
    sensor = system.correlate_noise(
        core.LinearMeasurement(1, 1), -0.9, with_next_step=with_next_step
    )
    assert is_consistent(kalman(system), sensor, *data)
    assert not is_consistent(*ignoring(1, 1), *data)


def test_an_impossible_cross_covariance_is_refused():
    system = core.Augmentation(core.LinearProcess(0.8, 1), 0, 1)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        system.correlate_noise(core.LinearMeasurement(1, 1), 1.5)


def test_a_gauss_markov_state_follows_its_closed_form_at_any_step():
    system = core.Augmentation(core.LinearProcess(1, 0), 0, 0)
    system.add_state("wander", value=3, sigma=2, correlation_time=5)
    ours = kalman(system)
    for dt in (0.1, 7.0, 0.9):
        ours.predict(dt)
    assert ours.mean[1] == pytest.approx(3 * np.exp(-8 / 5))
    assert ours.covariance[1, 1] == pytest.approx(4)


def test_chi_square_bounds_agree_with_scipy():
    assert core.chi_square_bounds(3, 50) == pytest.approx(
        np.array(stats.chi2.interval(0.95, 150)) / 50
    )


A, C = np.array([[0.9, 0.2], [-0.2, 0.8]]), np.eye(2)
Q, R = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.2, -0.05], [-0.05, 0.4]])


@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_linear_em_never_lowers_the_likelihood_even_with_missing_components(form):
    generator = np.random.default_rng(3)
    _, measured = textbook.simulate_linear(A, C, Q, R, np.zeros(2), 4000, generator)
    measured[generator.random(measured.shape) < 0.1] = np.nan
    start = core.KalmanFilter(core.LinearProcess(A, 3), [0, 0], 1)
    learnt = core.expectation_maximization(
        start, core.LinearMeasurement(C, 3), measured, process_noise=form, measurement_noise=form
    )
    assert (np.diff(learnt.log_likelihoods) > -1e-9).all()
    if form == "full":
        assert_allclose(learnt.process.noise, Q, atol=0.04)
        assert_allclose(learnt.measurement.noise, R, atol=0.04)
    else:
        assert learnt.process.noise[0, 1] == learnt.measurement.noise[0, 1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [core.ExtendedKalmanFilter, core.UnscentedKalmanFilter, core.SquareRootUnscentedKalmanFilter],
)
def test_nonlinear_em_learns_the_simulated_noise(kind):
    generator, state, measured = np.random.default_rng(4), 0.0, []
    for _ in range(3000):
        state = 0.7 * state + 0.2 * np.sin(state) + generator.normal(0, 0.2)
        measured.append(state + 0.1 * state**3 + generator.normal(0, 0.3))
    start = kind(core.ProcessModel(lambda x: 0.7 * x + 0.2 * np.sin(x), 1), 0, 1)
    sensor = core.MeasurementModel(lambda x: x + 0.1 * x**3, 1)
    learnt = core.expectation_maximization(start, sensor, measured)
    assert learnt.process.noise[0, 0] == pytest.approx(0.04, rel=0.2)
    assert learnt.measurement.noise[0, 0] == pytest.approx(0.09, rel=0.2)
