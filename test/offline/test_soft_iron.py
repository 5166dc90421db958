"""Soft iron that is put into simulated readings must come out again."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kf_estimator.offline.tuning.soft_iron import rounding_matrix

IRON = np.array([[1.15, 0.08, 0.0], [0.08, 0.9, 0.0], [0.0, 0.0, 1.0]])


def read(attitudes, iron=IRON):
    field = attitudes.inv().apply([0, 20.0, -44.0]) @ iron.T + [10, -5, 8]
    return 1e-6 * np.random.default_rng(0).normal(field, 0.3)


def tumbling():
    return Rotation.from_euler("xyz", np.outer(np.linspace(0, 20, 4000), [1.0, 1.7, 2.9]))


def turning(angle):
    return Rotation.from_rotvec(np.outer(np.linspace(0, angle, 2000), [0, 0, 1]))


@pytest.mark.parametrize(("attitudes", "axes"), [(tumbling(), 3), (turning(7), 2)])
def test_the_matrix_undoes_the_iron_but_for_its_size(attitudes, axes):
    undone = (rounding_matrix(read(attitudes))[0] @ IRON)[:axes, :axes]
    np.testing.assert_allclose(undone / undone[0, 0], np.eye(axes), atol=0.01)


@pytest.mark.parametrize("angle", [0.0, 1.5])
def test_a_bag_that_hardly_turns_is_said_to(angle):
    matrix, words = rounding_matrix(read(turning(angle)))
    assert matrix is None
    assert "does not turn enough" in words


def test_a_sensor_without_soft_iron_is_left_alone():
    assert rounding_matrix(read(tumbling(), np.eye(3)))[0] is None
