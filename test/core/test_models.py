"""A user's model: how it is called, compiled or not, and how its mistakes are named."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg
from scipy.spatial.transform import Rotation

from kf_estimator import core

STILL = core.LinearProcess(np.eye(2), 0.1)


def ekf(process, mean=(1.0, 2.0), covariance=1.0):
    return core.ExtendedKalmanFilter(process, mean, covariance)


def doubled(value):
    return 2 * value


class Pump:
    gain = 2.0

    def step(self, x):
        return self.gain * x


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (2 * x[0], 2 * x[1]),
        lambda x: [2 * x[0], 2 * x[1]],
        lambda x: (2 * x).reshape(2, 1),
        lambda x, factor=2.0: factor * x,
        lambda x: doubled(x),
        lambda x, dt, p, t, u: x * p[0] + u - t - dt,
        Pump().step,
    ],
)
def test_plain_python_of_many_forms_serves(function, compiled):
    process = core.ProcessModel(function, [0, 0], parameters={"gain": 2}, compiled=compiled)
    ours = core.ExtendedKalmanFilter(process, [1, 2], 1, time=3)
    ours.predict(0.5, u=[3.5])
    assert_allclose(ours.mean, [2, 4])
    assert_allclose(ours.covariance, 4 * np.eye(2), atol=1e-8)


def test_what_cannot_be_compiled_still_runs_and_says_why_once():
    ours = ekf(core.ProcessModel(lambda x: linalg.expm(np.zeros((2, 2))) @ x + 1, [0, 0]))
    with pytest.warns(core.SlowModelWarning, match="expm") as caught:
        ours.run(core.LinearMeasurement(np.eye(2), 1), [[np.nan, np.nan]] * 3)
    assert len(caught) == 1
    assert_allclose(ours.mean, [4, 5])


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.zeros(3), r"must return shape \(2,\), but returned \(3,\)"),
        (lambda x: np.sqrt(-x), "returned .*nan"),
        (lambda x: x * x[5], "IndexError"),
        (lambda x, u: x * u[0], "no u was given"),
        (lambda x: np.sqrt(x - 1), "near x|returned .*nan"),
    ],
)
def test_a_faulty_function_is_named_and_the_filter_is_untouched(function, message, compiled):
    ours = ekf(core.ProcessModel(function, [1, 1], compiled=compiled))
    with pytest.raises(core.ModelError, match=message):
        ours.predict()
    assert (ours.time, *ours.mean) == (0, 1, 2)


def test_a_fault_in_a_sequence_names_its_row():
    sensor = core.MeasurementModel(lambda x, t: x[0] / (3 - t), 1)
    with pytest.raises(core.ModelError, match="at row 2"):
        ekf(STILL).run(sensor, np.ones(5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ekf(STILL, covariance=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: ekf(STILL, covariance=[[1, 2], [2, 1]]), "not positive semi-definite"),
        (lambda: ekf(STILL, covariance=np.eye(3)), "must be 2x2"),
        (lambda: ekf(STILL, mean=[1, 2, 3]), "vector of 2"),
        (lambda: ekf(STILL, mean=[1, np.nan]), "NaN"),
        (lambda: core.LinearProcess(1, -1), "variance 0 is -1"),
        (lambda: core.ProcessModel(lambda x, step: x, 1), "'step' that cannot be supplied"),
        (lambda: core.MeasurementModel(lambda x: x, 1, gate=3), "probability"),
        (lambda: ekf(STILL).predict(-1), "dt must be"),
        (lambda: ekf(STILL).update(core.LinearMeasurement([1, 0], 1), [1, 2]), "2 components"),
        (lambda: ekf(STILL).update(core.LinearMeasurement([1, 0], 1), np.inf), "with NaN"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_masked_and_absent_measurements_are_missing():
    sensor = core.LinearMeasurement(np.eye(2), 1)
    expected = ekf(STILL).run(sensor, [[np.nan, np.nan], [1, np.nan]]).means
    masked = np.ma.masked_equal([[9, 9], [1, 9]], 9)
    assert_allclose(ekf(STILL).run(sensor, masked).means, expected)
    assert_allclose(ekf(STILL).run(sensor, [None, [1, np.nan]]).means, expected)


def test_check_jacobians_names_the_wrong_entry():
    def model(slope):
        return core.ProcessModel(
            lambda x: np.array([x[0] * x[1], x[1]]),
            1,
            states=["level", "flow"],
            jacobian=lambda x: np.array([[x[1], slope * x[0]], [0.0, 1.0]]),
        )

    core.check_jacobians(model(1.0), at=[3, 4])
    with pytest.raises(core.ModelError, match="d level / d flow = 6, but numerically it is 3"):
        core.check_jacobians(model(2.0), at=[3, 4])


def test_matrices_and_noise_may_vary_in_time():
    process = core.LinearProcess(
        lambda t, dt: np.array([[1.0, dt], [0.0, t]]), lambda x, dt: dt * np.eye(2)
    )
    ours = core.KalmanFilter(process, [1, 2], 0, time=3)
    ours.predict(0.5)
    assert_allclose(ours.mean, [2, 6])
    assert_allclose(ours.covariance, 0.5 * np.eye(2))


@pytest.mark.parametrize("kind", [core.KalmanFilter, core.UnscentedKalmanFilter])
def test_continuous_dynamics_match_van_loans_discretisation(kind):
    a, q = np.array([[0.0, 1.0], [-4.0, -0.3]]), np.diag([0.0, 0.5])
    block = linalg.expm(1.3 * np.block([[-a, q], [np.zeros((2, 2)), a.T]]))
    transition = block[2:, 2:].T
    ours = kind(core.LinearProcess(a, q, continuous=True, max_step=0.01), [1, 0], 1)
    ours.predict(1.3)
    assert_allclose(ours.mean, transition[:, 0], atol=1e-7)
    expected = transition @ transition.T + transition @ block[:2, 2:]
    assert_allclose(ours.covariance, expected, atol=1e-4)


def van_der_pol(x, p):
    return np.array([x[1], -(2 * (x[0] ** 2 - 1) * x[1] + x[0]) / p[0]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [core.ExtendedKalmanFilter, core.UnscentedKalmanFilter])
def test_van_der_pol_is_tracked_and_its_mass_recovered(kind):
    """The truth is scipy's integration."""
    times = 0.05 * np.arange(1, 601)
    truth = integrate.odeint(lambda x, t: van_der_pol(x, [2.0]), [1, 0], [0, *times])[1:]
    measured = truth[:, 0] + np.random.default_rng(0).normal(0, 0.1, len(times))
    process = core.ProcessModel(van_der_pol, [0, 1e-4], parameters={"mass": 2}, continuous=True)
    sensor = core.LinearMeasurement([1, 0], 0.01)
    known = kind(process, [0, 0], 1).run(sensor, measured, dt=0.05)
    assert np.abs(known.means - truth)[300:].max() < 0.1

    system = core.Augmentation(process.with_parameters(mass=1.4), [1, 0], 0.1)
    system.estimate_parameter("mass", sigma=0.4)
    unknown = kind(system.process, system.mean, system.covariance)
    unknown.run(sensor, measured, dt=0.05)
    assert unknown.mean[2] == pytest.approx(2.0, rel=0.02)


SPACE = core.Product(core.Vector("a"), core.Rotation(), core.Angle("b"), core.Vector("c"))
STEPS = st.lists(st.floats(-1.5, 1.5), min_size=6, max_size=6).map(np.array)


@given(STEPS, STEPS)
def test_plus_agrees_with_scipy_and_minus_undoes_it(first, second):
    start = SPACE.plus(SPACE.origin(), 2 * first)
    end = SPACE.plus(start, second)
    expected = Rotation.from_rotvec(second[1:4]) * Rotation.from_rotvec(2 * first[1:4])
    assert (Rotation.from_quat(end[1:5]) * expected.inv()).magnitude() < 1e-12
    assert abs(end[SPACE.stored_index("b")]) <= math.pi
    assert_allclose(SPACE.minus(end, start), second, atol=1e-12)


@pytest.mark.parametrize(
    "kind",
    [core.ExtendedKalmanFilter, core.UnscentedKalmanFilter, core.ParticleFilter, core.GridFilter],
)
def test_angles_wrap_in_every_filter(kind):
    ours = kind(core.ProcessModel(lambda x: x + 0.1, 0.005, states=core.Angle("yaw")), 3.0, 0.005)
    ours.predict()
    ours.update(core.MeasurementModel(lambda x: x, 0.01, outputs=core.Angle("yaw")), -3.0)
    assert ours.mean[0] == pytest.approx((3.1 + (2 * math.pi - 3.0)) / 2 - 2 * math.pi, abs=0.015)
