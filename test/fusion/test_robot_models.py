"""The robot models against closed forms, scipy's rotations, and numerical Jacobians."""

import math

import numpy as np
import pytest
from helpers import at, estimator, feed, imu, pose, quaternion, times, twist
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from kf_estimator import PointReading
from kf_estimator.core.models.functions import Role
from kf_estimator.models import sensing

FILTERS = ("ekf", "ukf", "srukf", "ekf2", "iekf", "pf")
ANGLES = st.tuples(*[st.floats(-3, 3)] * 3)
G = 9.80665


def attitude_error(estimate, rotation):
    return (Rotation.from_quat(estimate.orientation) * rotation.inv()).magnitude()


CALIBRATED = {
    "wheels": {"type": "twist", "fields": ["vx", "vy", "vyaw"], "estimate": ["scale", "slip"]},
    "flow": {"type": "pose", "mode": "differential", "estimate": ["scale", "bias"]},
    "compass": {"type": "heading", "estimate": ["heading_offset"]},
    "pose": {"type": "pose", "estimate": ["drift"]},
    "speed": {"type": "gnss_velocity", "estimate": ["scale"]},
    "ranges": {"type": "range", "estimate": ["scale", "bias", "beacon_bias"]},
    "sightings": {"type": "landmark", "estimate": ["scale", "bias"]},
}
FEELING = {"type": "imu", "fields": ["vyaw", "ax", "ay"], "estimate": ["bias", "scale"]}


@pytest.mark.parametrize("model", ["planar", "rigid_body", "inertial"])
@pytest.mark.parametrize("others", [[], ["wheels"], ["flow"], [*CALIBRATED]])
@pytest.mark.parametrize("seed", range(2))
def test_every_analytic_jacobian_is_the_numerical_one(model, others, seed):
    sensors = {name: CALIBRATED[name] for name in others}
    sensors["imu"] = FEELING if others and model != "inertial" else {"type": "imu"}
    if seed and model != "inertial":
        sensors["command"] = {"type": "command", "limit": 100}
    system = estimator(model=model, sensors=sensors, landmarks={"a": [0, 0]}).system
    space, generator = system.space, np.random.default_rng(seed)
    spread = [0.1 if "." in name else 1.0 for name in space.names]
    state = space.plus(system.mean, generator.normal(0, spread))
    inputs, mount = [*generator.normal(size=5), 9.0, 1.0, 0.3, -0.2, 0.1], [0.4, 0.1, -0.5]
    attitude = system.robot.pose(space.plus(state, generator.normal(0, spread) / 3))[1]
    given = [(system.process, inputs, 0.005)]
    for channel in system.channels:
        arguments = attitude if channel.kind is sensing.POSE else (0.5, 4.0, 2.0, 0.0)
        given.append((channel.model, [*inputs, *mount, *arguments], 0.0))
    for analytic, u, dt in given:
        assert Role.JACOBIAN in analytic.roles
        numerical = analytic.without_jacobian().reading_only(range(space.dimension))
        at_state = system.process.domain, state, np.array(u), 0.0, dt
        ours, expected = (each.linearize(*at_state)[1] for each in (analytic, numerical))
        assert_allclose(ours, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("model", ["planar", "rigid_body"])
@pytest.mark.parametrize("name", FILTERS)
def test_a_constant_twist_drives_a_circle(model, name):
    ours = estimator(
        model=model, filter=name, sensors={"wheels": {"type": "twist", "fields": ["vx", "vyaw"]}}
    )
    end = feed(ours, "wheels", [twist(t, 2.0, 0.5) for t in times(5, 20)])
    assert_allclose(end.position, [4 * math.sin(2.5), 4 * (1 - math.cos(2.5)), 0], atol=0.02)
    assert end.yaw == pytest.approx(2.5, abs=0.005)


@pytest.mark.parametrize("name", ["ekf", "ukf", "pf"])
def test_a_loop_through_pitch_of_ninety_degrees_is_followed(name):
    ours = estimator(
        model="rigid_body",
        filter=name,
        sensors={
            "twist": {"type": "twist"},
            "imu": {"type": "imu", "fields": ["roll", "pitch", "yaw"]},
        },
    )
    for t in times(4, 50):
        truth = Rotation.from_rotvec([0, math.pi / 2 * t, 0])
        ours.add("twist", twist(t, linear=(1.0, 0.0, 0.0), angular=(0.0, math.pi / 2, 0.0)))
        ours.add("imu", imu(t, orientation=tuple(truth.as_quat())))
        end = ours.estimate_at(at(t))
        assert attitude_error(end, truth) < 0.002
    assert_allclose(end.position, [0, 0, 0], atol=0.01)


@pytest.mark.parametrize("model", ["planar", "rigid_body"])
def test_process_noise_is_per_second_so_rates_do_not_matter(model):
    """The closed form for integrated white noise is q t³/3; readings this vague add nothing."""
    noise = {"others": 0.0, "vx": 0.3}
    for rate in (2, 10, 200):
        sensors = {"vague": {"type": "twist", "fields": ["vx"], "noise": 1e6, "still_below": 0}}
        ours = estimator(model=model, process_noise=noise, initial_sigma=0, sensors=sensors)
        end = feed(ours, "vague", [twist(t) for t in times(3, rate)])
        assert end.pose_covariance[0, 0] == pytest.approx(0.09 * 27 / 3, rel=1e-6)


@settings(max_examples=15)
@given(ANGLES, ANGLES)
def test_rates_velocity_and_attitude_are_right_for_any_mounting(mounting, attitude):
    lever, velocity, rates = (
        np.array([0.5, -0.3, 0.2]),
        np.array([1.0, 0.4, -0.2]),
        np.array([0.3, -0.2, 0.5]),
    )
    mount, base = Rotation.from_euler("xyz", mounting), Rotation.from_euler("xyz", attitude)
    placed = {"mount": [*lever, *mounting]}
    imu_fields = ["roll", "pitch", "yaw", "vroll", "vpitch", "vyaw"]
    ours = estimator(
        model="rigid_body",
        sensors={
            "dvl": {"type": "twist", "fields": ["vx", "vy", "vz"], **placed},
            "imu": {"type": "imu", "fields": imu_fields, **placed},
        },
    )
    for t in times(0.5, 50):
        now = base * Rotation.from_rotvec(rates * t)
        ours.add(
            "dvl", twist(t, linear=tuple(mount.inv().apply(velocity + np.cross(rates, lever))))
        )
        ours.add(
            "imu",
            imu(t, tuple(mount.inv().apply(rates)), orientation=tuple((now * mount).as_quat())),
        )
    end = ours.estimate_at(at(0.5))
    assert_allclose(end.linear_velocity, velocity, atol=1e-3)
    assert_allclose(end.angular_velocity, rates, atol=1e-3)
    assert attitude_error(end, now) < 1e-3


@settings(max_examples=10)
@given(ANGLES, st.sampled_from(["planar", "rigid_body", "inertial"]), st.booleans())
def test_gravity_is_removed_for_any_mounting(mounting, model, has_orientation):
    mount = Rotation.from_euler("xyz", mounting)
    fields = (
        ["ax", "ay", "vyaw"] if model == "planar" else ["ax", "ay", "az", "vroll", "vpitch", "vyaw"]
    )
    ours = estimator(
        model=model,
        sensors={"imu": {"type": "imu", "fields": fields, "mount": [0, 0, 0, *mounting]}},
    )
    force, orientation = (
        tuple(mount.inv().apply([0, 0, G])),
        tuple(mount.as_quat()) if has_orientation else None,
    )
    end = feed(ours, "imu", [imu(t, (0.0, 0.0, 0.0), force, orientation) for t in times(2, 50)])
    assert_allclose([*end.position, *end.acceleration], 0, atol=1e-3)


def test_the_inertial_model_levels_itself_and_circles_with_its_imu_on_a_lever():
    lever, slope = np.array([1.0, 0.5, 0.0]), Rotation.from_euler("xyz", [0.3, -0.4, 0])
    tilted = estimator(model="inertial", sensors={"imu": {"type": "imu"}})
    end = feed(
        tilted,
        "imu",
        [imu(t, (0.0, 0.0, 0.0), tuple(slope.inv().apply([0, 0, G]))) for t in times(1, 100)],
    )
    assert attitude_error(end, slope) < 1e-6

    at_imu = np.array([2.0, 0.0, 0.0]) + np.cross([0, 0, 0.5], lever)
    start = {"roll": 0, "pitch": 0, "world_vx": at_imu[0], "world_vy": at_imu[1]}
    ours = estimator(
        model="inertial",
        initial_state=start,
        sensors={"imu": {"type": "imu", "mount": [*lever, 0, 0, 0]}},
    )
    force = tuple(np.cross([0, 0, 0.5], at_imu) + np.array([0, 0, G]))
    end = feed(ours, "imu", [imu(t, (0.0, 0.0, 0.5), force) for t in times(5, 100)])
    assert_allclose(end.position, [4 * math.sin(2.5), 4 * (1 - math.cos(2.5)), 0], atol=1e-3)
    assert_allclose(end.linear_velocity, [2, 0, 0], atol=1e-3)


def test_the_lever_arm_of_a_position_turns_with_the_robot():
    sensors = {
        "prism": {"type": "position", "mount": [1, 0, 0, 0, 0, 0], "noise": 0.001},
        "imu": {"type": "imu", "fields": ["yaw", "vyaw"]},
    }
    ours = estimator(sensors=sensors)
    for t in times(3, 20):
        ours.add("imu", imu(t, (0.0, 0.0, 1.0), orientation=quaternion(yaw=t)))
        ours.add("prism", PointReading(at(t), (5 + math.cos(t), 7 + math.sin(t), 0.0)))
        assert_allclose(ours.estimate_at(at(t)).position, [5, 7, 0], atol=0.005)


def test_yaw_alone_and_tilt_alone_leave_the_other_untouched():
    measured = quaternion(0.2, -0.3, 2.5)
    for fields, expected in ((["yaw"], [0, 0]), (["roll", "pitch"], [0.2, -0.3])):
        ours = estimator(model="rigid_body", sensors={"pose": {"type": "pose", "fields": fields}})
        end = feed(ours, "pose", [pose(t, orientation=measured) for t in times(1, 10)])
        assert_allclose([end["roll"], end["pitch"]], expected, atol=1e-3)
        assert end["yaw"] == pytest.approx(2.5 * (fields == ["yaw"]), abs=0.04)  # ½ roll · pitch
