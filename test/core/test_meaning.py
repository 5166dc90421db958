"""A model means what its Python means, whatever is compiled, and a change is never ignored."""

import functools
import types
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kf_estimator import core
from kf_estimator.core.models import jitting

STILL = core.LinearProcess(np.eye(2), 0.0)
SEEDS = st.integers(0, 2**32 - 1)


def predicted(function, mean=(1.0, 2.0), dt=0.5, u=None, noise=(0, 0), **options):
    ours = core.ExtendedKalmanFilter(core.ProcessModel(function, noise, **options), mean, 1.0)
    ours.predict(dt, u)
    return ours


def expected_reading(sensor, mean=(1.0, 2.0)):
    return -core.ExtendedKalmanFilter(STILL, mean, 0.0).update(sensor, 0.0).innovation[0]


LIMITS = types.SimpleNamespace(floor=-3.0, shift=[0.5, 1])
ROTATION = np.array([[0, -1], [1, 0]])


def applied(function, x):
    return function(x)


class Cart:
    """Written in many of the ways that books and their readers write a model."""

    def __init__(self, drag, table):
        self.drag, self.table = drag, table

    def friction(self, speed):
        return self.drag * np.tanh(speed)

    def __call__(self, x, u, dt, p, *, gravity=9.81):
        u *= 2
        p[0] += 1
        x[1] -= dt * (self.friction(x[1]) + gravity * self.table["slope"])
        x[0] = max(x[0], LIMITS.floor) + LIMITS.shift[0] * u[0] * p[0]
        return np.array([[1, dt], [0, 1]]) @ x + 0.1 * ROTATION.dot(applied(damped, x))


def damped(x):
    return np.diag([1, 2]) @ np.array([np.sin(each) for each in x])


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([core.ExtendedKalmanFilter, core.UnscentedKalmanFilter]))
def test_compiled_and_interpreted_agree_and_all_such_models_share_one_compile(seed, kind):
    generator = np.random.default_rng(seed)
    cart = Cart(generator.random(), {"slope": generator.normal()})
    function = functools.partial(cart, gravity=generator.random())
    start, inputs, results = generator.normal(size=2), generator.normal(size=(6, 1)), []
    for compiled in (True, False):
        process = core.ProcessModel(function, [0.1, 0.2], parameters=[0.3], compiled=compiled)
        sensor, given = core.LinearMeasurement([1, 0], 1.0), inputs.copy()
        results.append(kind(process, start, 0.5).run(sensor, inputs, dt=0.1, inputs=given))
        assert (given == inputs).all()
        assert process.parameters[0] == 0.3
    assert_allclose(results[0].means, results[1].means, atol=1e-8)
    assert_allclose(results[0].covariances, results[1].covariances, atol=1e-8)
    in_python = function(start.copy(), inputs[0].copy(), 0.1, np.array([0.3]))
    assert_allclose(predicted(function, start, 0.1, inputs[0], parameters=[0.3]).mean, in_python)
    assert sum(Cart.__call__.__code__ in key[0] for key in jitting._routines) == 1


@pytest.mark.parametrize(("base", "exponent"), [(10, -3), (6378137, 3), (3, 2)])
def test_integers_mean_what_they_mean_in_python(base, exponent):
    sensor = core.MeasurementModel(lambda x: x[0] * (base**exponent * base), 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert expected_reading(sensor) == pytest.approx(base ** (exponent + 1))
    assert ["64 bits" in str(each.message) for each in caught] == [True] * (base != 3)


def test_an_overflow_long_after_the_first_call_is_noticed():
    sensor = core.MeasurementModel(lambda x, t: x[0] + int(t) * int(t), 1.0)
    ours = core.ExtendedKalmanFilter(STILL, [0, 0], 0.0)
    ours.run(sensor, np.zeros(20))
    ours.time = 1e10
    with pytest.warns(core.SlowModelWarning, match="64 bits"):
        assert ours.update(sensor, 0.0).innovation[0] == pytest.approx(-1e20)


def test_a_shape_that_python_refuses_is_refused_when_compiled():
    with pytest.raises(core.ModelError, match=r"must return shape \(2, 2\), but returned \(4,\)"):
        predicted(lambda x: x, jacobian=lambda x: np.array([1.0, 0.0, 0.0, 1.0]))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, dt, v=2.0: x + v * dt, [2, 3]),
        (lambda x, w=4.0, dt=1.0: x + w * dt, [3, 4]),
        (lambda x, p=2.0: x**p, [1, 4]),
        (lambda t, y, dt: y + dt + t, [1.5, 2.5]),
        (lambda dt, x: x * dt, [0.5, 1]),
        (lambda v: 2 * v, [2, 4]),
        (functools.partial(lambda x, dt: x * dt, dt=3.0), [3, 6]),
    ],
)
def test_an_argument_receives_what_its_author_meant(function, expected):
    assert_allclose(predicted(function, compiled=False).mean, expected)


@pytest.mark.parametrize(
    ("transition", "noise", "compiled"),
    [
        (lambda dt: [[1, dt], [0, 1]], lambda dt: dt, True),
        (lambda dt, t: [[1, dt], [0, t - 2]], lambda t: [t / 6, 0.5], False),
    ],
)
def test_functions_of_time_alone_are_given_the_time(transition, noise, compiled):
    ours = core.KalmanFilter(
        core.LinearProcess(transition, noise, compiled=compiled), [1, 2], 0, time=3
    )
    ours.predict(0.5)
    assert_allclose(ours.mean, [2, 2])
    assert_allclose(ours.covariance, 0.5 * np.eye(2))


def test_doubtful_arguments_are_named():
    with pytest.raises(ValueError, match="both v and w"):
        core.ProcessModel(lambda x, v, w: x, 1.0)
    with pytest.raises(ValueError, match="a measurement has no step"):
        core.MeasurementModel(lambda x, dt: x * dt, 1.0)
    with pytest.warns(UserWarning, match="call it u"):
        predicted(lambda x, v: x + v, u=[1.0, 1.0], compiled=False)


def test_without_a_step_the_functions_own_default_counts():
    ours = predicted(lambda x, dt=0.25: x + dt, dt=None, compiled=False)
    assert (ours.time, *ours.mean) == (0.25, 1.25, 2.25)


def test_what_a_compiled_function_reads_is_followed(monkeypatch):
    beacon, weights, offset = types.SimpleNamespace(place=1.0), np.ones(2), 0.0
    sensor = core.MeasurementModel(
        lambda x: weights @ x + beacon.place + offset + LIMITS.shift[1], 1.0
    )
    assert expected_reading(sensor) == 5
    beacon.place = 11.0
    assert expected_reading(sensor) == 15
    weights[1], offset = 2.0, 100.0
    assert expected_reading(sensor) == 117
    weights = np.zeros(2)
    assert expected_reading(sensor) == 112
    monkeypatch.setitem(globals(), "LIMITS", types.SimpleNamespace(shift=[0.0, 8]))
    assert expected_reading(sensor) == 119


def test_assigning_to_a_model_takes_effect_and_leaves_its_relatives_alone():
    process, sensor = core.LinearProcess(1, 1.0, control=1), core.LinearMeasurement(1, 1.0)
    ours, relative = core.KalmanFilter(process, 1.0, 0.0), process.with_noise(5.0)
    ours.copy().run(sensor, [0.0], inputs=[0.0])
    process.transition, process.control, process.noise = 2, 3, 4.0
    sensor.observation, sensor.noise = 10, 7.0
    ours.predict(u=1.0)
    update = ours.update(sensor, 0.0)
    assert (update.innovation[0], update.innovation_covariance[0, 0]) == (-50, 407)
    assert (relative.transition[0, 0], relative.noise[0, 0]) == (1, 5)
    with pytest.raises(ValueError, match="variance 0 is -1"):
        sensor.noise = -1.0


@pytest.mark.parametrize("name", ["gate", "R", "function", "continuous", "max_step", "space"])
def test_a_setting_that_cannot_change_says_so(name):
    with pytest.raises(AttributeError, match=name):
        setattr(core.LinearMeasurement(1, 1.0), name, 0.5)


KINDS = [
    core.KalmanFilter,
    core.SquareRootUnscentedKalmanFilter,
    functools.partial(core.ParticleFilter, particles=20_000),
    core.GridFilter,
]


@pytest.mark.parametrize("kind", KINDS)
def test_assigning_to_an_estimate_takes_effect_or_raises(kind):
    ours = kind(STILL, [0, 0], 1.0)
    ours.covariance *= 4
    ours.mean += [1, 2]
    assert_allclose(ours.mean, [1, 2], atol=0.05)
    assert_allclose(ours.covariance, 4 * np.eye(2), atol=0.2)
    with pytest.raises(ValueError, match="writes to a copy"):
        ours.mean[0] = 5.0
    with pytest.raises(ValueError, match="writes to a copy"):
        ours.covariance[0][0] += 5.0
    with pytest.raises(ValueError, match="writes to a copy"):
        np.fill_diagonal(ours.covariance, 5.0)
    with pytest.raises(AttributeError, match="use covariance"):
        ours.P = np.eye(2)
    own = ours.covariance
    own.fill(0.0)
    np.fill_diagonal(own, 1.0)
    own[0, 0] = own[1][1] = 50.0
    assert ours.covariance.max() < 5 < own.trace() - 90


def test_an_estimated_parameter_is_the_same_in_every_model_that_names_it():
    sensor = core.MeasurementModel(
        lambda x, p: p[1] * x[0], 1e-6, parameters={"other": 0, "gain": 1}, compiled=False
    )
    system = core.Augmentation(core.LinearProcess(1, 0.0), 2.0, 0.0)
    system.estimate_parameter("gain", sigma=1.0, of=sensor)
    ours = core.ExtendedKalmanFilter(system.process, system.mean, system.covariance)
    ours.update(sensor, 6.0)
    assert ours.mean[1] == pytest.approx(3.0, abs=1e-5)
