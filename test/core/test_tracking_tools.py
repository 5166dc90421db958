"""What users of filterpy and pykalman reach for, against those libraries and closed forms."""

from functools import partial

import numpy as np
import pytest
import textbook
from helpers import Peer
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

from kf_estimator import core

filterpy, common, pykalman = Peer("filterpy.kalman"), Peer("filterpy.common"), Peer("pykalman")

A, C = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[1.0, 0.0], [0.5, 1.0]])
Q, R = np.array([[0.05, 0.01], [0.01, 0.1]]), np.array([[0.4, 0.1], [0.1, 0.6]])
MEAN, COVARIANCE = np.array([1.0, -1.0]), np.array([[1.0, 0.2], [0.2, 0.5]])
_, MEASURED = textbook.simulate_linear(A, C, Q, R, MEAN, 40, np.random.default_rng(0))
PROCESS, SENSOR = core.LinearProcess(A, Q), core.LinearMeasurement(C, R)
KALMAN = [core.KalmanFilter, core.UnscentedKalmanFilter, core.SquareRootUnscentedKalmanFilter]


def filterpy_filter(a=A, q=Q):
    peer = filterpy.KalmanFilter(2, 2)
    peer.x, peer.P, peer.F, peer.Q, peer.H, peer.R = MEAN.copy(), COVARIANCE.copy(), a, q, C, R
    return peer


@pytest.mark.parametrize("kind", KALMAN)
def test_own_noise_gain_and_predictions_agree_with_filterpy(kind):
    noises = [k * R for k in range(1, 6)]
    peer, ours = filterpy_filter(), kind(PROCESS, MEAN, COVARIANCE)
    whole = ours.copy().run(SENSOR, MEASURED[:5], noise=noises, keep_predictions=True)
    for k, noise in enumerate(noises):
        peer.predict()
        peer.update(MEASURED[k], R=noise)
        ours.predict()
        update = ours.update(SENSOR, MEASURED[k], noise=noise)
        assert_allclose(update.gain, peer.K)
        for mean in (update.predicted_mean, whole.predicted_means[k]):
            assert_allclose(mean, peer.x_prior)
        for covariance in (update.predicted_covariance, whole.predicted_covariances[k]):
            assert_allclose(covariance, peer.P_prior)
    assert_allclose(whole.means[-1], peer.x)
    assert_allclose(SENSOR.noise, R)


@pytest.mark.parametrize("kind", [*KALMAN, partial(core.GridFilter, cells=200)])
def test_several_sensors_are_one_sensor_with_all_their_outputs(kind):
    measured = MEASURED[:12].copy()
    measured[::3, 0] = measured[1::2, 1] = np.nan
    sensors = [core.LinearMeasurement(C[k], R[k, k]) for k in range(2)]
    tables = [[None if np.isnan(z) else z for z in column] for column in measured.T]
    noise, start = np.diag(R.diagonal()), kind(PROCESS, MEAN, COVARIANCE)
    means, _, log_likelihood = textbook.kalman(A, C, Q, noise, MEAN, COVARIANCE, measured)
    result = start.copy().run(sensors, tables)
    assert_allclose(result.means, means, atol=5e-3)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.03)
    assert (np.isnan(result.innovations) == np.isnan(measured)).all()
    assert [result.of_sensor(1).update(k).degrees_of_freedom for k in (0, 1)] == [1, 0]
    if kind in KALMAN:
        joint = start.copy().smooth(core.LinearMeasurement(C, noise), measured)
        assert_allclose(start.smooth(sensors, tables).means, joint.means)


@pytest.mark.parametrize("kind", KALMAN)
def test_the_imm_agrees_with_filterpy(kind):
    switching, start = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.6, 0.4])
    peer = filterpy.IMMEstimator([filterpy_filter(), filterpy_filter(A.T, 9 * Q)], start, switching)
    modes = [kind(each, MEAN, COVARIANCE) for each in (PROCESS, core.LinearProcess(A.T, 9 * Q))]
    ours = core.InteractingMultipleModel(modes, switching, probabilities=start)
    result = ours.run(SENSOR, MEASURED)
    for k, z in enumerate(MEASURED):
        peer.predict()
        peer.update(z)
        assert_allclose(result.means[k], peer.x, atol=1e-10)
        assert_allclose(result.covariances[k], peer.P, atol=1e-10)
        assert_allclose(result.mode_probabilities[k], peer.mu, atol=1e-10)


def test_modes_that_dwell_switch_by_the_clock_and_only_what_none_explains_is_gated():
    modes = [
        core.KalmanFilter(core.LinearProcess(1, q, noise_per_second=True), 0, 0) for q in (0, 9)
    ]
    ours = core.InteractingMultipleModel(modes, dwell=[2.0, 4.0], probabilities=[1, 0])
    for dt in (0.1, 0.7, 0.2):
        ours.predict(dt)
    assert ours.probabilities[1] == pytest.approx(2 / 3 * (1 - np.exp(-0.75)))
    sensor, before = core.LinearMeasurement(1, 0.01, gate=0.999), ours.mean
    assert not ours.update(sensor, 100.0).accepted
    assert_allclose(ours.mean, before)
    assert ours.update(sensor, 5.0).accepted
    assert ours.probabilities[1] > 0.99


@pytest.mark.parametrize("kind", KALMAN)
@pytest.mark.parametrize("lag", [0, 3])
def test_the_lagged_smoother_is_the_peers_smoother_of_the_rows_so_far(kind, lag):
    start, measured = kind(PROCESS, MEAN, COVARIANCE), MEASURED[:10]
    whole, online = (
        start.copy().smooth(SENSOR, measured, lag=lag),
        core.FixedLagSmoother(start, lag),
    )
    peer = pykalman.KalmanFilter(A, C, Q, R, None, None, A @ MEAN, A @ COVARIANCE @ A.T + Q)
    for k, z in enumerate(measured):
        online.predict()
        online.update(SENSOR, z)
        if k >= max(lag, 1):
            means, covariances = peer.smooth(measured[: k + 1])
            time, mean, covariance = online.smoothed()
            assert time == k + 1 - lag
            assert_allclose([mean, whole.means[k - lag]], [means[k - lag]] * 2)
            assert_allclose([covariance, whole.covariances[k - lag]], [covariances[k - lag]] * 2)
    other = filterpy_filter()
    assert_allclose(
        whole.means[-4 if lag else -1],
        other.rts_smoother(*other.batch_filter(measured)[:2])[0][-4 if lag else -1],
    )


@pytest.mark.parametrize("kind", KALMAN)
def test_full_em_agrees_with_pykalman(kind):
    measured = np.ma.masked_array(MEASURED)
    measured[[5, 6, 20]] = np.ma.masked
    names = "transition_matrices observation_matrices transition_covariance observation_covariance"
    peer = pykalman.KalmanFilter(A, C, Q, R, np.zeros(2), np.zeros(2), MEAN, COVARIANCE)
    peer.em(
        measured,
        n_iter=6,
        em_vars=[*names.split(), "initial_state_mean", "initial_state_covariance"],
    )
    learnt = core.expectation_maximization(
        kind(PROCESS, MEAN, COVARIANCE),
        SENSOR,
        measured,
        learn=["transition", "observation", "mean", "covariance"],
        iterations=6,
        predict_first=False,
    )
    assert_allclose(learnt.process.transition, peer.transition_matrices, atol=1e-8)
    assert_allclose(learnt.measurement.observation, peer.observation_matrices, atol=1e-8)
    assert_allclose(learnt.process.noise, peer.transition_covariance, atol=1e-8)
    assert_allclose(learnt.measurement.noise, peer.observation_covariance, atol=1e-8)
    assert_allclose(learnt.mean, peer.initial_state_mean, atol=1e-8)
    assert_allclose(learnt.covariance, peer.initial_state_covariance, atol=1e-8)
    assert_allclose(PROCESS.transition, A)


def test_full_em_finds_simulated_dynamics_and_never_lowers_the_likelihood():
    generator, b = np.random.default_rng(1), np.array([[0.5], [-1.0]])
    inputs, truth = generator.normal(size=1500), core.LinearProcess(A, Q, control=b)
    measured = core.simulate(truth, SENSOR, 1500, MEAN, inputs=inputs).measurements
    measured[generator.random(measured.shape) < 0.1] = np.nan
    start = core.KalmanFilter(core.LinearProcess(np.eye(2), 1, control=[0, 0]), MEAN, 1)
    for learn in (["transition", "control", "observation", "mean"], ["transition", "control"]):
        learnt = core.expectation_maximization(
            start, SENSOR, measured, learn=learn, inputs=inputs, iterations=40
        )
        assert (np.diff(learnt.log_likelihoods) > -1e-9).all()
    assert_allclose(learnt.process.transition, A, atol=0.04)
    assert_allclose(learnt.process.control, b, atol=0.04)


@pytest.mark.parametrize(
    ("model", "order"), [(core.constant_velocity, 2), (core.constant_acceleration, 3)]
)
def test_the_integrators_agree_with_filterpy(model, order):
    ours = core.KalmanFilter(model(2, 0.7), np.arange(2.0 * order), 0)
    ours.predict(1.3)
    peer = common.kinematic_kf(2, order - 1, dt=1.3, order_by_dim=False)
    assert_allclose(ours.mean, peer.F @ np.arange(2.0 * order))
    noise = np.kron(common.Q_continuous_white_noise(order, 1.3, 0.7), np.eye(2))
    assert_allclose(ours.covariance, noise, atol=1e-14)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.2, -3.0])
def test_the_turn_is_the_integral_of_its_differential_equations(rate):
    def derivative(t, flat):
        (_, _, vx, vy, w), p, slopes = flat[:5], flat[5:].reshape(5, 5), np.eye(5, k=2)
        slopes[2:4, 2:] = [[0, -w, -vy], [w, 0, vx]]
        change = slopes @ p + p @ slopes.T + np.diag([0, 0, 0.3, 0.3, 0.02])
        return [vx, vy, -w * vy, w * vx, 0, *change.flat]

    start = [1, 2, 3, -4, rate]
    solved = integrate.odeint(
        derivative, [*start, *np.eye(5).flat], [0, 2], tfirst=True, rtol=1e-12, atol=1e-12
    )[1]
    ours = core.ExtendedKalmanFilter(core.coordinated_turn(0.3, 0.02), start, 1.0)
    ours.predict(2.0)
    assert_allclose(ours.mean, solved[:5], atol=1e-8)
    assert_allclose(ours.covariance.ravel(), solved[5:], atol=1e-7)


def test_simulated_noise_has_the_models_law():
    process = core.LinearProcess(np.zeros((2, 2)), Q)
    sensors = [
        core.LinearMeasurement([0, 0], stats.uniform(-1, 2)),
        core.MeasurementModel(lambda x, v: 3 * v, 4.0, compiled=False),
        core.LinearMeasurement([0, 0], 1.0, tail=3),
    ]
    _, states, readings = core.simulate(process, sensors, 1500, MEAN, seed=3)
    whitened = linalg.solve_triangular(linalg.cholesky(Q, lower=True), states.T, lower=True)
    laws = stats.norm(), stats.norm(), stats.uniform(-1, 2), stats.norm(0, 6), stats.t(3)
    for drawn, law in zip([*whitened, *readings], laws, strict=True):
        assert stats.kstest(drawn.ravel(), law.cdf).pvalue > 0.01
    assert abs(np.corrcoef(whitened)[0, 1]) < 0.06


@pytest.mark.parametrize("kind", KALMAN)
def test_a_bounded_mean_is_the_likeliest_state_inside(kind):
    bounds = {"x0": (0, None), "x1": (-2, -0.5)}
    free = kind(PROCESS, MEAN, COVARIANCE)
    ours = kind(core.LinearProcess(A, Q, bounds=bounds), MEAN, COVARIANCE)
    for each in (free, ours):
        each.update(SENSOR, [-3.0, 0.0])
    root = np.linalg.inv(np.linalg.cholesky(free.covariance))
    nearest = optimize.lsq_linear(root, root @ free.mean, ([0, -2], [np.inf, -0.5]), tol=1e-14).x
    assert free.mean[0] < 0
    assert_allclose(ours.mean, nearest, atol=1e-7)
    assert_allclose(ours.covariance, free.covariance, atol=1e-12)


@pytest.mark.parametrize(
    "kind", [core.ExtendedKalmanFilter, *KALMAN[1:], core.ParticleFilter, core.GridFilter]
)
def test_no_function_sees_a_state_beyond_its_bounds(kind):
    tank = core.ProcessModel(
        lambda x: x - 0.3 * np.sqrt(x), 0.01, states=["level"], bounds={"level": (0, None)}
    )
    gauge = core.LinearMeasurement(1, 0.01)
    _, truth, measured = core.simulate(tank, gauge, 40, 1.0)
    ours = kind(tank, 0.5, 1.0)
    result = getattr(ours, "smooth", ours.run)(gauge, measured)
    assert truth.min() == 0 <= result.means.min()
    assert textbook.rmse(result.means - truth) < 0.8 * textbook.rmse(measured - truth)


@pytest.mark.parametrize("kind", KALMAN)
def test_a_model_with_a_period_takes_as_many_steps_as_fit(kind):
    ours = kind(core.LinearProcess(A, Q, period=0.1), MEAN, COVARIANCE)
    for dt in (0.013, 0.2, 0.087, 0.001, 0.199):
        ours.predict(dt)
    means, covariances, _ = textbook.kalman(A, C, Q, R, MEAN, COVARIANCE, np.full((5, 2), np.nan))
    assert_allclose(ours.mean, means[-1])
    assert_allclose(ours.covariance, covariances[-1])
