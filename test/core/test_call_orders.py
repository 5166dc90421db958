"""Calls in any order: a failure leaves no trace, a copy is independent, and nothing crashes."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kf_estimator import core

A, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.5]])
Q, R = np.diag([0.1, 0.2]), np.array([[0.5]])


def process_of(compiled):
    # An input of zero is ordinary, a negative one breaks the noise, and one of 2 the function.
    return core.ProcessModel(
        lambda x, u: A @ x / (2 - abs(u[0])) * 2,
        lambda u: Q if u[0] >= 0 else -Q,
        states=["a", "b"],
        compiled=compiled,
    )


SENSOR = core.MeasurementModel(lambda x, u: C @ x + np.sqrt(u[0]), R)


def two_modes(*start):
    modes = [core.ExtendedKalmanFilter(*start), core.UnscentedKalmanFilter(*start)]
    return core.InteractingMultipleModel(modes, [[0.9, 0.1], [0.2, 0.8]])


EXACT = {
    "ekf": core.ExtendedKalmanFilter,
    "ukf": core.UnscentedKalmanFilter,
    "srukf": core.SquareRootUnscentedKalmanFilter,
    "imm": two_modes,
}
KINDS = EXACT | {
    "pf": partial(core.ParticleFilter, particles=300, threshold=1.0, roughening=0.1),
    "grid": partial(core.GridFilter, cells=30),
    "marginalized": partial(core.MarginalizedParticleFilter, sampled={"a": 0.3}, particles=30),
}
FAILURES = {
    "function": lambda ours: ours.predict(u=2.0),
    "noise": lambda ours: ours.predict(u=-1.0),
    "sensor": lambda ours: ours.update(SENSOR, 0.0, u=-1.0),
    "own noise": lambda ours: ours.update(SENSOR, 0.0, u=0.0, noise=-1.0),
    "late row": lambda ours: ours.run(SENSOR, [0.0, 1.0, 0.0], inputs=[0.0, 0.0, 2.0]),
    "reset": lambda ours: ours.reset([0, 0], [[1, 2], [2, 1]]),
}
COPIES = {
    "method": lambda ours: ours.copy(),
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda ours: pickle.loads(pickle.dumps(ours)),
}
CALLS = st.lists(st.sampled_from(["step", "step", "run", *FAILURES, *COPIES]), max_size=8)


@pytest.mark.parametrize("name", KINDS)
@settings(max_examples=12)
@given(calls=CALLS, compiled=st.booleans())
def test_failures_and_copies_in_any_order_leave_no_trace(name, calls, compiled):
    compiled = compiled or name in ("pf", "grid")  # which call the model too often for Python
    ours, undisturbed = (KINDS[name](process_of(compiled), [1, 0], 1.0) for _ in range(2))
    readings = []
    for call in [*calls, "step"]:
        if call in FAILURES:
            with pytest.raises((core.ModelError, ValueError)):
                FAILURES[call](ours)
        elif call in COPIES:
            original, ours = ours, COPIES[call](ours)
            original.run(SENSOR, [0.5], inputs=[0.0])
        else:
            readings.append([np.sin(len(readings))])
            undisturbed.run(SENSOR, readings[-1:], inputs=[0.0])
            if call == "run":
                ours.run(SENSOR, readings[-1:], inputs=[0.0])
            else:
                ours.predict(u=0.0)
                ours.update(SENSOR, readings[-1], u=0.0)
    assert ours.time == len(readings)
    assert_array_equal(ours.mean, undisturbed.mean)
    assert_array_equal(ours.covariance, undisturbed.covariance)
    if name in EXACT:
        means, *_ = textbook.kalman(A, C, Q, R, np.array([1, 0]), np.eye(2), np.array(readings))
        assert_allclose(ours.mean, means[-1], atol=1e-8)


def test_a_deep_copy_has_a_model_of_its_own():
    ours = core.KalmanFilter(core.LinearProcess(1, 1.0), 0.0, 0.0)
    twin = copy.deepcopy(ours)
    twin.process.noise = 9.0
    for each in (ours, twin):
        each.predict()
    assert (ours.covariance[0, 0], twin.covariance[0, 0]) == (1, 9)


def scaled_noise(u):
    return u.reshape(2, 2)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kind", [core.KalmanFilter, core.ParticleFilter])
@pytest.mark.parametrize(
    ("matrix", "fault"),
    [([1, 0.5, 0, 1], "not symmetric"), ([1, 2, 2, 1], "contradict"), ([0, 1, 1, 0], "contradict")],
)
def test_what_a_noise_function_returns_is_checked_at_every_call(matrix, fault, kind, compiled):
    sensor = core.LinearMeasurement(np.eye(2), scaled_noise, compiled=compiled)
    inputs = [[1, 0, 0, 1]] * 3 + [matrix]
    with pytest.raises(core.ModelError, match=f"at row 3: the noise from scaled_noise .*{fault}"):
        kind(core.LinearProcess(A, Q), [0, 0], 1).run(sensor, np.zeros((4, 2)), inputs=inputs)


def biased_sensor():
    system = core.Augmentation(core.LinearProcess(A, Q), [0, 0], 1)
    system.add_state("bias")
    return system.add_to(core.LinearMeasurement(C, R), "x0", "bias")


MANY = core.ProcessModel(lambda x, w: x + w.sum(), np.ones(999), states=["a"], compiled=False)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda ours: setattr(ours, "process", core.LinearProcess(np.eye(40), 1)), "new filter"),
        (lambda ours: setattr(ours, "cross_covariance", np.zeros((1, 1))), "np.zeros"),
        (lambda ours: ours.update(biased_sensor(), 0.0), "beyond this filter's 2"),
        (lambda ours: ours.update(core.LinearMeasurement(C, R).reading_only([7]), 0), "beyond"),
        (lambda ours: ours.update(ours.process, [0, 0]), "takes a MeasurementModel"),
        (lambda ours: ours.restart([9999], [0.0], [0], [[1.0]]), "within the state"),
        (lambda ours: ours.space.moments(np.zeros((3, 1)), np.ones(9000)), "for each weight"),
        (lambda ours: ours.process.linearize(ours.process.domain, np.zeros(900)), "vector of 2"),
        (lambda ours: core.Space(["a"], [4000]), "no layout"),
        (lambda ours: core.UnscentedKalmanFilter(MANY, 0, 1).predict(), "256 that fit"),
    ],
)
def test_what_would_reach_beyond_an_array_is_an_error(mistake, message):
    with pytest.raises((ValueError, TypeError, core.ModelError), match=message):
        mistake(core.ExtendedKalmanFilter(core.LinearProcess(A, Q), [0, 0], 1))


@pytest.mark.parametrize("name", ["ekf", "ukf", "srukf"])
def test_the_largest_model_fits_on_the_stack(name):
    names = core.Vector(128)
    process = core.ProcessModel(lambda x, w: x + w, np.ones(128), states=names, compiled=False)
    sensor = core.MeasurementModel(lambda x, v: x + v, 2 * np.ones(128), compiled=False)
    result = EXACT[name](process, np.zeros(128), 1.0).smooth(sensor, np.ones((1, 128)))
    assert_allclose(result.means, 0.5)
