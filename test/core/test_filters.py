"""One scenario through every filter, against textbook versions, filterpy and pykalman."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import textbook
from helpers import Peer
from numpy.testing import assert_allclose
from scipy import optimize, stats

from kf_estimator import core

filterpy, pykalman = Peer("filterpy.kalman"), Peer("pykalman")

A, B = np.array([[1.0, 0.2], [-0.1, 0.9]]), np.array([[0.0], [0.3]])
C = np.array([[1.0, 0.0], [0.5, 1.0]])
Q, R = np.array([[0.05, 0.01], [0.01, 0.1]]), np.array([[0.4, 0.1], [0.1, 0.6]])
MEAN, COVARIANCE = np.array([1.0, -1.0]), np.array([[1.0, 0.2], [0.2, 0.5]])
_, MEASURED = textbook.simulate_linear(A, C, Q, R, MEAN, 30, np.random.default_rng(0))
INPUTS = np.sin(np.arange(30.0))[:, None]
PROCESS, SENSOR = core.LinearProcess(A, Q), core.LinearMeasurement(C, R)

GAUSSIAN = {
    "kf": core.KalmanFilter,
    "ekf": core.ExtendedKalmanFilter,
    "ekf2": partial(core.ExtendedKalmanFilter, order=2),
    "iekf": partial(core.ExtendedKalmanFilter, iterations=5),
    "nominal": partial(core.LinearizedKalmanFilter, nominal=np.ones((31, 2)), times=range(31)),
    **{
        f"{name} {points}": partial(kind, points=points)
        for name, kind in [
            ("ukf", core.UnscentedKalmanFilter),
            ("srukf", core.SquareRootUnscentedKalmanFilter),
        ]
        for points in [
            core.ScaledPoints(alpha=0.1),
            core.JulierPoints(),
            core.JulierPoints(-1.0),
            core.CubaturePoints(),
            core.SimplexPoints(0.2),
        ]
    },
}
SAMPLING = {
    **{
        f"pf {scheme}": partial(core.ParticleFilter, particles=40_000, resampling=scheme)
        for scheme in ("systematic", "stratified", "residual", "multinomial")
    },
    "marginalized": partial(core.MarginalizedParticleFilter, sampled={"x0": 0.3}, particles=3000),
    "grid": partial(core.GridFilter, cells=200),
}
EVERY = GAUSSIAN | SAMPLING


@pytest.mark.parametrize("name", EVERY)
def test_on_a_linear_model_every_filter_is_the_textbook_kalman_filter(name):
    measured = MEASURED.copy()
    measured[3] = measured[7, 0] = measured[11, 1] = np.nan
    means, covariances, log_likelihood = textbook.kalman(
        A, C, Q, R, MEAN, COVARIANCE, measured, B, INPUTS
    )
    process = core.LinearProcess(A, Q, control=B)
    result = EVERY[name](process, MEAN, COVARIANCE).run(SENSOR, measured, inputs=INPUTS)
    tolerance = 1e-9 if name in GAUSSIAN else 0.03
    assert_allclose(result.means, means, atol=tolerance)
    assert_allclose(result.covariances, covariances, atol=tolerance)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=10 * tolerance)


@pytest.mark.parametrize("name", EVERY)
def test_steps_give_what_a_whole_run_gives_and_leave_copies_alone(name):
    stepped = EVERY[name](PROCESS, MEAN, COVARIANCE)
    whole = stepped.copy().run(SENSOR, MEASURED[:5])
    for k in range(5):
        stepped.predict()
        update = stepped.update(SENSOR, MEASURED[k])
        assert_allclose(stepped.mean, whole.means[k], atol=1e-12)
        assert_allclose(update.innovation, whole.innovations[k], atol=1e-12)
    solved = np.linalg.solve(update.innovation_covariance, update.innovation)
    assert update.nis == pytest.approx(update.innovation @ solved)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_smoother_is_the_batch_least_squares_solution(name):
    means, joint = textbook.batch_least_squares(A, C, Q, R, MEAN, COVARIANCE, MEASURED)
    blocks = joint.reshape(31, 2, 31, 2)
    later = np.arange(1, 31)
    smoothed = GAUSSIAN[name](PROCESS, MEAN, COVARIANCE).smooth(SENSOR, MEASURED)
    assert_allclose(smoothed.means, means[1:], atol=1e-9)
    assert_allclose(smoothed.covariances, blocks[later, :, later], atol=1e-9)
    assert_allclose(smoothed.lag_one_covariances, blocks[later, :, later - 1], atol=1e-9)


def test_smoother_and_em_agree_with_pykalman():
    peer = pykalman.KalmanFilter(
        A, C, Q, R, initial_state_mean=MEAN, initial_state_covariance=COVARIANCE
    )
    start = core.KalmanFilter(PROCESS, MEAN, COVARIANCE)
    smoothed = start.copy().smooth(SENSOR, MEASURED, predict_first=False)
    assert_allclose(smoothed.means, peer.smooth(MEASURED)[0], atol=1e-10)
    assert smoothed.log_likelihood == pytest.approx(peer.loglikelihood(MEASURED))

    learnt = core.expectation_maximization(
        start, SENSOR, MEASURED, iterations=5, predict_first=False
    )
    peer.em(MEASURED, n_iter=5, em_vars=["transition_covariance", "observation_covariance"])
    assert_allclose(learnt.process.noise, peer.transition_covariance, atol=1e-10)
    assert_allclose(learnt.measurement.noise, peer.observation_covariance, atol=1e-10)


def swing(x):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.3 * np.sin(x[0])])


def sight(x):
    return np.array([np.hypot(x[0] + 5, x[1]), x[0] * x[1]])


def sight_jacobian(x):
    distance = np.hypot(x[0] + 5, x[1])
    return np.array([[(x[0] + 5) / distance, x[1] / distance], [x[1], x[0]]])


SWING, SIGHT = core.ProcessModel(swing, Q), core.MeasurementModel(sight, R)


def test_the_ekf_update_agrees_with_filterpy():
    peer = filterpy.ExtendedKalmanFilter(2, 2)
    peer.x, peer.P, peer.R = MEAN.copy(), COVARIANCE.copy(), R
    peer.update(np.array([6.5, 0.0]), sight_jacobian, sight)
    for model in (SIGHT, core.MeasurementModel(sight, R, jacobian=sight_jacobian)):
        ours = core.ExtendedKalmanFilter(SWING, MEAN, COVARIANCE)
        update = ours.update(model, [6.5, 0.0])
        assert_allclose(ours.mean, peer.x, atol=1e-9)
        assert_allclose(ours.covariance, peer.P, atol=1e-9)
        assert update.log_likelihood == pytest.approx(peer.log_likelihood)


@pytest.mark.parametrize("kind", [core.UnscentedKalmanFilter, core.SquareRootUnscentedKalmanFilter])
def test_the_ukf_agrees_with_filterpy_under_a_negative_centre_weight(kind):
    points = filterpy.MerweScaledSigmaPoints(2, alpha=0.3, beta=2.0, kappa=0.5)
    peer = filterpy.UnscentedKalmanFilter(2, 2, 1.0, sight, lambda x, dt: swing(x), points)
    peer.x, peer.P, peer.Q, peer.R = MEAN.copy(), COVARIANCE.copy(), Q, R
    ours = kind(SWING, MEAN, COVARIANCE, points=core.ScaledPoints(0.3, 2.0, 0.5))
    for z in ([6.0, -1.0], [5.5, -0.5], [5.7, 0.0]):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # we draw afresh, with Q included
        peer.update(np.array(z))
        ours.predict()
        ours.update(SIGHT, z)
    assert_allclose(ours.mean, peer.x, atol=1e-10)
    assert_allclose(ours.covariance, peer.P, atol=1e-10)


def test_the_iterated_update_finds_the_posterior_mode():
    z = np.array([7.5, -3.0])

    def cost(x):
        prior, residual = x - MEAN, z - sight(x)
        return prior @ np.linalg.solve(COVARIANCE, prior) + residual @ np.linalg.solve(R, residual)

    mode = optimize.minimize(cost, MEAN, method="Nelder-Mead", tol=1e-12).x
    iterated = core.ExtendedKalmanFilter(SWING, MEAN, COVARIANCE, iterations=50)
    iterated.update(SIGHT, z)
    assert_allclose(iterated.mean, mode, atol=1e-6)


def test_nominal_gains_are_those_of_the_model_linearised_by_hand():
    nominal = [MEAN]
    for _ in range(4):
        nominal.append(swing(nominal[-1]))
    ours = core.LinearizedKalmanFilter(SWING, MEAN, COVARIANCE, nominal=nominal, times=range(5))
    gains, p, offset = ours.gains(SIGHT), COVARIANCE, np.zeros(2)
    for k in range(4):
        f, h = (
            np.array([[1, 0.1], [-0.3 * np.cos(nominal[k][0]), 1]]),
            sight_jacobian(nominal[k + 1]),
        )
        p, offset = f @ p @ f.T + Q, f @ offset
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + R)
        p, offset = p - gain @ h @ p, offset + gain @ ([6, 1] - sight(nominal[k + 1]) - h @ offset)
        assert_allclose(gains[k], gain, atol=1e-8)
    assert_allclose(ours.run(SIGHT, [[6, 1]] * 4).means[-1], nominal[-1] + offset, atol=1e-8)
    with pytest.raises(ValueError, match="nominal trajectory ends"):
        ours.predict()


HESSIANS = np.array([[[2.0, 1.0], [1.0, 0.0]], [[0.0, -1.0], [-1.0, 4.0]]])


def quadratic(x):
    return np.array([x[0] ** 2 + x[0] * x[1], 2 * x[1] ** 2 - x[0] * x[1]])


def quadratic_moments():
    """Closed form for a quadratic of a Gaussian."""
    jacobian, products = HESSIANS @ MEAN, HESSIANS @ COVARIANCE
    return (
        quadratic(MEAN) + 0.5 * np.trace(products, axis1=1, axis2=2),
        jacobian @ COVARIANCE @ jacobian.T + 0.5 * np.einsum("iab,jba->ij", products, products),
    )


@pytest.mark.parametrize("hessian", [None, lambda x: HESSIANS])
def test_the_second_order_ekf_is_exact_for_a_quadratic(hessian):
    mean, covariance = quadratic_moments()
    ours = core.ExtendedKalmanFilter(
        core.ProcessModel(quadratic, [0, 0], hessian=hessian), MEAN, COVARIANCE, order=2
    )
    update = ours.copy().update(core.MeasurementModel(quadratic, R, hessian=hessian), [0, 0])
    ours.predict()
    assert_allclose(ours.mean, mean, atol=1e-8)
    assert_allclose(ours.covariance, covariance, atol=1e-8)
    assert_allclose(-update.innovation, mean, atol=1e-8)
    assert_allclose(update.innovation_covariance, covariance + R, atol=1e-8)


@pytest.mark.parametrize(
    "points",
    [core.ScaledPoints(0.01), core.JulierPoints(), core.CubaturePoints(), core.SimplexPoints()],
)
def test_the_unscented_mean_is_exact_for_a_quadratic(points):
    mean, _ = core.unscented_transform(quadratic, MEAN, COVARIANCE, points)
    assert_allclose(mean, quadratic_moments()[0], atol=1e-9)


@pytest.mark.parametrize(
    "name", ["ekf", "ukf CubaturePoints()", "srukf CubaturePoints()", "pf systematic"]
)
def test_noise_as_an_argument_equals_the_same_noise_added(name):
    gain = np.array([0.2, 1.0])
    process = core.ProcessModel(lambda x, w: A @ x + gain * w[0], 0.1, states=["x0", "x1"])
    sensor = core.MeasurementModel(lambda x, v: C @ x + 2 * v, R / 4)
    means, *_ = textbook.kalman(A, C, 0.1 * np.outer(gain, gain), R, MEAN, COVARIANCE, MEASURED[:8])
    result = EVERY[name](process, MEAN, COVARIANCE).run(sensor, MEASURED[:8])
    assert_allclose(result.means, means, atol=1e-8 if name in GAUSSIAN else 0.03)


def test_the_augmented_ukf_sees_the_mean_that_squared_noise_adds():
    ours = core.UnscentedKalmanFilter(core.ProcessModel(lambda x, w: x + w**2, 0.3), 1.0, 0.5)
    ours.predict()
    assert ours.mean[0] == pytest.approx(1.3)


def test_the_square_root_ukf_survives_what_breaks_the_textbook_ukf():
    """Two nearly equal, very precise measurements; the answer is in exact rational arithmetic."""
    delta = 2.0**-28
    c, r = np.array([[1.0, 1.0], [1.0, 1.0 + delta]]), delta**2 * np.eye(2)
    z = c @ [0.25, 0.5]

    def textbook_run():
        state = np.zeros(2), np.eye(2)
        for _ in range(5):
            state = textbook.unscented_step(lambda x: x, lambda x: c @ x, 0, r, *state, z)

    with pytest.raises(np.linalg.LinAlgError):
        textbook_run()

    ours = core.SquareRootUnscentedKalmanFilter(core.LinearProcess(np.eye(2), 0), [0, 0], 1)
    ours.run(core.LinearMeasurement(c, r), [z] * 5)
    exact, weight = np.vectorize(Fraction)(c), 5 / Fraction(delta) ** 2
    (a, b), (_, d) = np.eye(2, dtype=int) + weight * exact.T @ exact
    covariance = np.array([[d, -b], [-b, a]]) / (a * d - b * b)
    mean = covariance @ (weight * exact.T @ np.vectorize(Fraction)(z))
    assert np.linalg.cond(ours.factor) ** 2 > 1e14
    assert_allclose(ours.mean, mean.astype(float), rtol=1e-6)
    assert_allclose(ours.covariance, covariance.astype(float), rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["kf", "ukf CubaturePoints()", "srukf CubaturePoints()", "pf systematic", "grid"]
)
def test_singular_process_noise_and_an_exact_measurement_are_ordinary(name):
    q, c, r = np.diag([0.0, 0.1]), C[:1], np.zeros((1, 1))
    means, *_ = textbook.kalman(A, c, q, r, MEAN, COVARIANCE, MEASURED[:4, :1] / 10 + 0.8)
    start = EVERY[name](core.LinearProcess(A, q), MEAN, COVARIANCE)
    result = start.run(core.LinearMeasurement(c, r), MEASURED[:4, :1] / 10 + 0.8)
    assert_allclose(result.means, means, atol=1e-7 if name in GAUSSIAN else 0.05)


@pytest.mark.parametrize(
    "name",
    ["ekf", "ukf CubaturePoints()", "srukf CubaturePoints()", "pf systematic", "marginalized"],
)
def test_the_gate_rejects_at_the_chi_square_quantile(name):
    sensor = core.LinearMeasurement(np.eye(2), 1.0, gate=0.99)
    start = EVERY[name](PROCESS, [0, 0], 1.0)
    edge = np.sqrt(2 * stats.chi2.ppf(0.99, 1))
    assert start.copy().update(sensor, [0.97 * edge, np.nan]).accepted
    before = start.mean
    assert not start.update(sensor, [1.03 * edge, np.nan]).accepted
    assert_allclose(start.mean, before)


@pytest.mark.parametrize("name", ["ekf", "ukf CubaturePoints()", "srukf CubaturePoints()"])
def test_a_heavy_tail_divides_the_noise_by_students_weight(name):
    ours = EVERY[name](core.LinearProcess(1, 0), 0.0, 1.0)
    update = ours.update(core.LinearMeasurement(1, 3.0, tail=5), 10.0)
    weight = (5 + 1) / (5 + 10**2 / 4)
    assert update.weight == pytest.approx(weight)
    assert ours.mean[0] == pytest.approx(10 / (1 + 3 / weight))
    assert update.log_likelihood == pytest.approx(stats.t.logpdf(10, 5, scale=2))


def test_with_a_heavy_tail_the_gate_is_at_students_quantile():
    sensor, edge = core.LinearMeasurement(1, 3.0, gate=0.99, tail=5), 2 * stats.t.ppf(0.995, 5)
    start = core.KalmanFilter(core.LinearProcess(1, 0), 0.0, 1.0)
    assert [start.copy().update(sensor, k * edge).accepted for k in (0.99, 1.01)] == [True, False]


def test_the_particles_noise_is_normal_and_independent():
    still = core.LinearProcess(np.zeros((3, 3)), 4.0)
    ours = core.ParticleFilter(still, np.zeros(3), 1.0, particles=50_001)
    ours.predict()
    assert min(stats.kstest(column / 2, "norm").pvalue for column in ours.points.T) > 0.01
    assert_allclose(np.corrcoef(np.c_[ours.points, ours.points**2].T), np.eye(6), atol=0.02)


@pytest.mark.parametrize("kind", [core.ParticleFilter, core.GridFilter])
@pytest.mark.parametrize("noise", [0.01, stats.uniform(-0.2, 0.4)])
def test_when_every_weight_underflows_the_filter_says_so_and_recovers(kind, noise):
    ours, sensor = kind(core.LinearProcess(1, 0.01), 0.0, 0.1), core.LinearMeasurement(1, noise)
    with pytest.warns(core.LostTrackWarning):
        ours.update(sensor, 500.0)
    ours.run(sensor, [500.0] * 5)
    assert ours.mean[0] == pytest.approx(500, abs=0.1)
    assert ours.recoveries == 1


def test_particles_repeat_by_seed_and_roughening_keeps_a_constant_alive():
    def distinct(**options):
        ours = core.ParticleFilter(core.LinearProcess(1, 0), 0, 1, particles=200, **options)
        ours.run(core.LinearMeasurement(1, 0.01), [0.3] * 30)
        return np.unique(ours.points)

    assert_allclose(distinct(seed=4), distinct(seed=4))
    assert len(distinct(seed=4)) < 50
    assert len(distinct(seed=4, roughening=0.2)) == 200


def test_the_grid_gives_the_whole_density():
    ours = core.GridFilter(core.LinearProcess(1, stats.laplace(scale=0.5)), 1.0, 0.0)
    ours.predict()
    assert_allclose(ours.density, stats.laplace.pdf(ours.axes[0], 1.0, 0.5), atol=0.02)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: core.GridFilter(core.LinearProcess(np.eye(15), 1), np.zeros(15), 1), r"40\^15"),
        (lambda: core.GridFilter(PROCESS, MEAN, 1, cells=5000), r"5000\^2"),
        (lambda: core.KalmanFilter(SWING, MEAN, 1), "LinearProcess"),
        (lambda: core.KalmanFilter(PROCESS, MEAN, 1).update(SIGHT, [0, 0]), "LinearMeasurement"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(make, reason):
    with pytest.raises(ValueError, match=reason):
        make()
