"""Vague priors, wide angles, stiff dynamics and odd units: the right answer, or a named cause."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.spatial.transform import Rotation

from kf_estimator import core

SEEDS = st.integers(0, 2**32 - 1)
UNSCENTED = [core.UnscentedKalmanFilter, core.SquareRootUnscentedKalmanFilter]
KALMAN = [core.KalmanFilter, partial(core.ExtendedKalmanFilter, order=2), *UNSCENTED]


def exact(array):
    return np.vectorize(Fraction)(np.asarray(array, float))


@settings(max_examples=60)
@given(SEEDS, st.integers(0, 20), st.sampled_from(KALMAN), st.booleans())
def test_under_any_vague_prior_the_result_is_exact_or_refused(seed, digits, kind, smooths):
    """The textbook filter and smoother give the answer, in rational arithmetic."""
    generator = np.random.default_rng(seed)
    a, q = np.array([[1.0, generator.uniform(0.1, 2)], [0, 1]]), np.diag(generator.random(2) / 100)
    c, r = np.array([[1.0, generator.choice([0.0, 0.7])]]), np.array([[1e-3]])
    measured, prior = generator.normal(size=(4, 1)), 10.0**digits * np.eye(2)
    ours = kind(core.LinearProcess(a, q), [0, 0], prior)
    try:
        result = (ours.smooth if smooths else ours.run)(core.LinearMeasurement(c, r), measured)
    except core.FilterError as error:
        refusal = str(error)
    else:
        models = map(exact, (a, c, q, r, np.zeros(2), prior, measured))
        means, covariances = textbook.exact_two_state_kalman(*models, smooths)
        sigmas = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        assert (np.abs(result.means - means) < 0.1 * sigmas + 0.02 * np.abs(means)).all()
        assert_allclose(result.covariances.diagonal(axis1=1, axis2=2), sigmas**2, rtol=0.03)
        return
    assert "SquareRootUnscentedKalmanFilter" in refusal
    assert digits > 9
    assert kind is core.UnscentedKalmanFilter
    assert (ours.time, *ours.mean) == (0, 0, 0)


@pytest.mark.parametrize("variance", [1e6, 1e12, 1e16, 1e22])
@pytest.mark.parametrize("kind", [*KALMAN, core.ParticleFilter, core.GridFilter])
def test_readings_of_a_constant_under_a_vague_prior_give_their_average(kind, variance):
    ours = kind(core.LinearProcess(np.eye(2), 0.0), [0, 0], variance)
    ours.run(core.LinearMeasurement(np.eye(2), 0.01), [[3.0, -7], [3.1, -7], [2.9, -7], [3.2, -7]])
    assert_allclose(ours.mean, [3.05, -7], atol=0.015)
    assert_allclose(ours.covariance.diagonal(), 0.0025, rtol=0.15)


def test_single_steps_that_have_lost_their_digits_are_refused():
    ours = core.KalmanFilter(core.LinearProcess([[1, 1], [0, 1]], 0.0), [0, 0], 1e16)
    sensor = core.LinearMeasurement([1, 0], 1e-3)
    ours.update(sensor, 1.0)
    ours.predict()
    with pytest.raises(core.PrecisionError, match="narrow the prior"):
        ours.update(sensor, 2.0)
    with pytest.raises(core.PrecisionError, match="at row 0"):
        ours.run(sensor, [2.0], predict_first=False)


def test_a_grid_that_cannot_hold_a_slanting_ridge_says_so():
    ours = core.GridFilter(core.LinearProcess(np.eye(2), 0.0), [0, 0], 1e6)
    with pytest.warns(core.LostTrackWarning, match="too coarse"):
        ours.update(core.LinearMeasurement([1, 0.7], 1.0), 3.0)


def test_particles_that_are_too_far_apart_for_their_kalman_filters_say_so():
    ours = core.MarginalizedParticleFilter(core.LinearProcess(1, 0.0), 0, 1e8, sampled={"x0": 1})
    ours.predict()
    with pytest.warns(core.LostTrackWarning, match="too far apart"):
        ours.update(core.LinearMeasurement(1, 1.0), 3.0)
    assert (ours.mean[0], ours.covariance[0, 0]) == pytest.approx((3, 1), abs=0.01)


POINTS = [core.ScaledPoints(), core.JulierPoints(1), core.CubaturePoints(), core.SimplexPoints()]


@settings(max_examples=40)
@given(
    st.floats(0.5, 1e4),
    st.floats(-3, 3),
    st.sampled_from(UNSCENTED),
    st.sampled_from(POINTS),
    st.booleans(),
)
def test_sigma_points_of_any_width_leave_a_linear_angle_linear(sigma, z, kind, points, wraps):
    """An uncertain rate turns the heading, and a compass reads it: the Kalman filter is exact."""
    space = core.Product((core.Angle if wraps else core.Vector)("yaw"), core.Vector("rate", "x"))
    process = core.LinearProcess([[1, 2, 0], [0, 1, 0], [0, 0, 1]], 0.1, states=space)
    compass = core.LinearMeasurement([1, 0, 0], 0.01, outputs=core.Angle("yaw"))
    start = process, np.zeros(3), [sigma**2, sigma**2 / 2, 1]
    ours = kind(*start, points=points).smooth(compass, [z, z])
    expected = core.KalmanFilter(*start).smooth(compass, [z, z])
    assert_allclose(ours.means, expected.means, atol=1e-5)
    assert_allclose(ours.covariances, expected.covariances, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("kind", UNSCENTED)
def test_an_unknown_attitude_is_found(kind):
    turn = Rotation.from_rotvec([0.5, -1.0, 1.5])
    still = core.ProcessModel(lambda x: x, 0.0, states=core.Rotation(), compiled=False)
    ours = kind(still, [0, 0, 0, 1], 9.0)
    ours.predict()
    sensor = core.MeasurementModel(lambda x: x, 1e-4, outputs=core.Rotation(), compiled=False)
    ours.update(sensor, turn.as_quat())
    assert (Rotation.from_quat(ours.mean) * turn.inv()).magnitude() < 1e-3


@pytest.mark.parametrize("kind", [core.GridFilter, core.ParticleFilter])
def test_an_unknown_heading_is_found_by_weighted_points(kind):
    ours = kind(core.LinearProcess(1, 0.0, states=core.Angle("yaw")), 0.0, 1e8)
    ours.update(core.LinearMeasurement(1, 0.01, outputs=core.Angle("yaw")), 2.0)
    assert (ours.mean[0], ours.covariance[0, 0] ** 0.5) == pytest.approx((2, 0.1), abs=0.03)


@settings(max_examples=30)
@given(SEEDS, st.floats(-2, 5), st.sampled_from([core.KalmanFilter, core.UnscentedKalmanFilter]))
def test_a_continuous_linear_model_is_exact_however_stiff(seed, stiffness, kind):
    generator = np.random.default_rng(seed)
    mixed = generator.normal(size=(3, 3))
    a = mixed @ np.diag([-(10.0**stiffness), -0.3, 0.2]) @ np.linalg.inv(mixed)
    b, q, start, dt = generator.normal(size=(3, 1)), np.diag([0, 1.0, 2.0]), mixed[0], 0.7
    ours = kind(core.LinearProcess(a, q, control=b, continuous=True), start, 0.0)
    ours.predict(dt, u=2.0)
    transition, integral, noise = textbook.discretized(a, q, dt)
    assert_allclose(ours.mean, transition @ start + 2 * integral @ b[:, 0], rtol=1e-6, atol=1e-6)
    assert_allclose(ours.covariance, noise, atol=1e-6 * noise.max())


def spring(x, t, p):
    return x[1], -p[0] * x[0] - p[1] * x[1] + np.sin(p[2] * t)


@settings(max_examples=25)
@given(
    st.floats(0, 5), st.floats(-1, 3), st.floats(0, 300), st.sampled_from(UNSCENTED + KALMAN[1:2])
)
def test_any_other_continuous_model_controls_its_error(stiffness, damping, forcing, kind):
    p, q, dt = [10**stiffness, 10**damping, forcing], np.diag([0.0, 1.0]), 0.13
    ours = kind(core.ProcessModel(spring, q, parameters=p, continuous=True), [1, 0], 0.01)
    ours.predict(dt)
    solved = integrate.solve_ivp(
        lambda t, x: spring(x, t, p), (0, dt), [1, 0], "LSODA", rtol=1e-11, atol=1e-12
    )
    transition, _, noise = textbook.discretized(np.array([[0, 1], [-p[0], -p[1]]]), q, dt)
    covariance = 0.01 * transition @ transition.T + noise
    assert (np.abs(ours.mean - solved.y[:, -1]) < 1e-4 * np.array([1, p[0] ** 0.5])).all()
    assert_allclose(ours.covariance.diagonal(), covariance.diagonal(), rtol=2e-3)


@pytest.mark.parametrize("kind", [core.ExtendedKalmanFilter, core.ParticleFilter])
def test_a_model_that_is_too_stiff_says_so(kind):
    process = core.ProcessModel(spring, [0, 1], parameters=[1, 1e9, 0], continuous=True)
    with pytest.raises(core.ModelError, match="too stiff"):
        kind(process, [1, 1], 1.0).predict(0.1)


def test_dry_friction_is_integrated_through_its_jump():
    process = core.ProcessModel(lambda x: -np.sign(x), 0.0, continuous=True)
    result = core.simulate(process, core.LinearMeasurement(1, 0.0), 4, 0.33, dt=0.15)
    assert_allclose(result.states[:, 0], [0.18, 0.03, 0, 0], atol=1e-3)


def test_a_turning_body_is_integrated_on_its_rotation():
    def rates(x, t):
        return np.array([np.cos(3 * t), np.sin(3 * t), 0.5]) * 4

    def quaternion_rate(t, q):
        w = rates(q, t)
        return 0.5 * np.append(q[3] * w + np.cross(w, q[:3]), -w @ q[:3])

    process = core.ProcessModel(rates, 0.0, states=core.Rotation(), continuous=True, compiled=False)
    ours = core.simulate(process, core.LinearMeasurement(np.eye(4), 0), 1, [0, 0, 0, 1]).states[0]
    solved = integrate.solve_ivp(quaternion_rate, (0, 1), [0, 0, 0, 1], rtol=1e-11, atol=1e-12)
    assert (Rotation.from_quat(ours) * Rotation.from_quat(solved.y[:, -1]).inv()).magnitude() < 1e-6


def sight(x, p):
    east, north = x[0] - p[0], x[1] - p[1]
    return math.hypot(east, north), math.atan2(north, east)


@settings(max_examples=40)
@given(st.integers(-9, 9), st.sampled_from([0.0, 5e6]), st.floats(-3, 3), st.integers(-3, 4))
def test_differences_suit_the_unit_the_origin_and_the_uncertainty(unit, far, angle, doubt):
    scale, direction = 10.0**unit, np.array([math.cos(angle), math.sin(angle)])
    beacon, variance = np.array([0.1, 1.0]) * far * scale, (scale * 10.0**doubt) ** 2
    start = beacon + scale * direction
    sensor = core.MeasurementModel(sight, [scale**2, 1.0], parameters=beacon)
    ours = core.ExtendedKalmanFilter(core.LinearProcess(np.eye(2), 0.0), start, variance)
    jacobian = np.array([direction, [-direction[1] / scale, direction[0] / scale]])
    spread = variance * jacobian @ jacobian.T + sensor.noise
    expected = variance * jacobian.T @ np.linalg.inv(spread) * [scale, 1.0] / scale

    gain = ours.update(sensor, sight(start, beacon)).gain * [scale, 1.0] / scale
    assert_allclose(gain, expected, atol=2e-3 * np.abs(expected).max())


def test_time_is_always_double():
    ours = core.KalmanFilter(core.LinearProcess(1, 1.0), 0.0, 1.0)
    ours.time = np.float32(2**30)
    ours.predict(np.float32(0.25))
    ours.run(core.LinearMeasurement(1, 1.0), [0, 0], dt=np.float32(0.25))
    assert ours.time == 2**30 + 0.75
