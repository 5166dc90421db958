"""robot_localization's files and its own interface test, whose figures are the expected values."""

import math
import re

import numpy as np
import pytest
from helpers import (
    ZERO,
    at,
    command,
    estimator,
    feed,
    imu,
    odometry,
    pose,
    quaternion,
    succeed,
    times,
    twist,
)
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from kf_estimator import ConfigError, OdometryReading, Transform, load_settings, make_settings
from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.config.robot_localization import STATE
from kf_estimator.config.writing import block_text
from kf_estimator.fusion.settings import for_field

NOISE = [1e-6] * 6 + [0.025, 0.025, 0.05, 0.002, 0.002, 0.004, 0.01, 0.01, 0.01]
POSE, TWIST, ANGLES, RATES, FORCE = STATE[:6], STATE[6:12], STATE[3:6], STATE[9:12], STATE[12:]
EVERYWHERE = pytest.mark.parametrize("name", ["ekf", "ukf"])


def mask(*names):
    return [name in names for name in STATE]


def sensor(key, names, **options):
    return {
        key: key,
        f"{key}_config": mask(*names),
        **{f"{key}_{k}": v for k, v in options.items()},
    }


def theirs(name, *sensors):
    keys = {key: value for each in sensors for key, value in each.items()}
    return estimator(
        filter=name, frequency=30.0, sensor_timeout=1000.0, process_noise_covariance=NOISE, **keys
    )


def everything(name):
    """As in their test, one file has a sensor for every case, and the others are silent."""
    return {
        "sensor_timeout": 1000.0,
        "process_noise_covariance": NOISE,
        **({"filter": "ukf", "alpha": 0.001} if name == "ukf" else {}),
        **sensor("odom0", ["px", "pz"]),
        **sensor("odom1", POSE, differential=True),
        **sensor("odom2", TWIST),
        **sensor("pose0", ["px", "pz"]),
        **sensor("pose1", POSE, differential=True),
        **sensor("twist0", TWIST),
        **sensor("imu0", ANGLES),
        **sensor("imu1", RATES),
        **sensor("imu2", FORCE),
        **sensor("imu3", ANGLES, differential=True),
    }


def with_all(name):
    return estimator(**everything(name))


def as_kind(key, reading):
    """Wrap a pose or a twist in an Odometry if the sensor is one."""
    if not key.startswith("odom"):
        return reading
    parts = odometry(0)._replace(**{"pose" if hasattr(reading, "position") else "twist": reading})
    return OdometryReading(reading.stamp, parts.pose, parts.twist)


@EVERYWHERE
@pytest.mark.parametrize(
    ("key", "variance", "orientation", "tolerance", "limits"),
    [
        ("odom0", 2, (0, 0, 0, 0), 0.01, [0.5, 0.25, 0.6]),
        ("pose0", 1e-6, (0, 0, 0, 1), 0.1, [0.5, 0.25, 0.5]),
    ],
)
def test_a_masked_position(name, key, variance, orientation, tolerance, limits):
    readings = [
        as_kind(key, pose(t, (20, 10, -40), orientation, variance, frame="odom"))
        for t in times(1, 50)
    ]
    end = feed(with_all(name), key, readings)
    assert_allclose(end.position, [20, 0, -40], atol=tolerance)
    assert (end.pose_covariance.diagonal()[:3] < limits).all()


@EVERYWHERE
@pytest.mark.parametrize("key", ["odom2", "twist0"])
def test_twists(name, key):
    def driven(*legs):
        ours, start = with_all(name), 0
        for seconds, values in legs:
            readings = [
                twist(t, linear=tuple(values[:3]), angular=tuple(values[3:]))
                for t in times(seconds - 0.05, 20, start)
            ]
            end, start = feed(ours, key, [as_kind(key, each) for each in readings]), start + seconds
        return end

    for axis in range(3):
        end = driven((20, 5 * np.eye(6)[axis]))
        assert end.linear_velocity[axis] == pytest.approx(5, abs=0.1)
        assert end.position[axis] == pytest.approx(100, abs=2)
    end = driven((5, [1, 0, 0, 0, 0, math.pi / 10]))
    assert (end["vx"], end["vyaw"]) == pytest.approx((1, math.pi / 10), abs=0.1)
    assert abs(end["px"] - end["py"]) < 0.5
    end = driven(
        (5, [0, 0, 0, -math.pi / 10, 0, 0]),
        (5, [0, 0, 0, 0, math.pi / 10, 0]),
        (5, [3, 0, 0, 0, 0, 0]),
    )
    assert end["vx"] == pytest.approx(3, abs=0.1)
    assert end["py"] == pytest.approx(-15, abs=1)


@EVERYWHERE
def test_an_imus_orientation(name):
    angles = [math.pi / 4, -math.pi / 4, math.pi / 2]
    end = feed(
        with_all(name),
        "imu0",
        [imu(t, orientation=quaternion(*angles)) for t in times(1, 50)],
    )
    assert_allclose(end.values[3:6], angles, atol=0.1)
    assert (end.pose_covariance.diagonal()[3:] < [0.5, 0.25, 0.5]).all()


@EVERYWHERE
@pytest.mark.parametrize(
    ("axis", "rate", "limit"),
    [(0, math.pi / 2, 0.1), (1, -math.pi / 3, 0.1), (2, math.pi / 4, 0.12)],
)
def test_an_imus_rates(name, axis, rate, limit):
    rates = rate * np.eye(3)[axis]
    end = feed(with_all(name), "imu1", [imu(t, tuple(rates)) for t in times(1, 50)])
    assert_allclose(Rotation.from_quat(end.orientation).as_rotvec(), rates, atol=0.1)
    assert end.twist_covariance[3 + axis, 3 + axis] < 1e-3
    assert end.pose_covariance[3 + axis, 3 + axis] < limit


@EVERYWHERE
def test_an_imus_acceleration(name):
    ours = with_all(name)
    end = feed(ours, "imu2", [imu(t, force=(1, -1, 1)) for t in times(1, 50)])
    assert_allclose(end.linear_velocity, [1, -1, 1], atol=0.4)
    end = feed(ours, "imu2", [imu(t, force=ZERO) for t in times(1, 50, 1.02)])
    assert_allclose(end.position, [1.8, -1.8, 1.8], atol=0.6)


@EVERYWHERE
@pytest.mark.parametrize("key", ["imu0", "imu1", "imu2"])
def test_an_imus_part_marked_absent_is_not_fused(name, key):
    junk = [
        imu(t, (100, 100, 100), (1000, 1000, 1000), (0.1, 0.2, 0.3, 0.4), variance=-1)
        for t in times(1, 50)
    ]
    assert feed(with_all(name), key, junk) is None


@EVERYWHERE
@pytest.mark.parametrize("key", ["odom1", "pose1"])
def test_a_differential_pose(name, key):
    covariance = tuple(np.diag([2, 2, 2, 0.2, 0.2, 0.2]).ravel())

    def reading(t, steps):
        position = np.add([20, 10, -40], np.multiply(steps, [0.01, 0.02, -0.03]))
        return as_kind(key, pose(t, position)._replace(covariance=covariance))

    ours = with_all(name)
    assert_allclose(
        feed(ours, key, [reading(k / 10, 0) for k in range(10)]).values[:6], 0, atol=0.01
    )
    end = feed(ours, key, [reading(0.9 + k / 20, k) for k in range(1, 101)])
    assert (np.abs(np.subtract(end.position, [1, 2, -3])) < [0.2, 0.4, 0.6]).all()


@EVERYWHERE
def test_a_differential_imu_turns_an_absolute_one_back_to_zero(name):
    ours = with_all(name)
    roll, pitch, yaw = math.pi / 2, -math.pi, -math.pi / 4
    for t in times(1, 10):
        for key in ("imu0", "imu1"):
            feed(ours, key, [imu(t, ZERO, orientation=quaternion(roll, pitch, yaw), variance=0.02)])
    path = [(roll, yaw)] * 20 + [(roll, yaw - 0.75 * math.pi * k / 100) for k in range(1, 101)]
    path += [(roll + 0.5 * math.pi * k / 100, -math.pi) for k in range(1, 101)]
    end = feed(
        ours,
        "imu3",
        [
            imu(1.05 + k / 20, orientation=quaternion(r, pitch, y), variance=0.02)
            for k, (r, y) in enumerate(path)
        ],
    )
    assert_allclose(end.values[3:6], 0, atol=0.2)


def test_thresholds_are_in_sigmas_whatever_the_dimension():
    for offset, accepted in ((4.1, 1), (4.4, 0)):  # the innovation's sigma is √2
        ours = theirs("ekf", sensor("pose0", POSE, rejection_threshold=3.0))
        feed(ours, "pose0", [pose(0, variance=1), pose(0.001, (offset, 0, 0), variance=1)])
        assert ours.health().sensors["pose0"].fused == 1 + accepted


def test_process_noise_is_a_variance_per_second_with_its_correlations_and_may_scale_with_speed():
    noise = np.diag([0.04, 0.09] + [0.0] * 13)
    noise[0, 1] = noise[1, 0] = 0.03
    for is_dynamic, factor in ((False, 1), (True, 4)):
        keys = {
            "process_noise_covariance": noise.ravel().tolist(),
            "dynamic_process_noise_covariance": is_dynamic,
        }
        end = feed(
            estimator(two_d_mode=True, **keys, **sensor("twist0", TWIST)),
            "twist0",
            [twist(t, 2.0, variance=1e-12) for t in times(3, 10)],
        )
        assert_allclose(end.pose_covariance[:2, :2], 3 * factor * noise[:2, :2], rtol=1e-3)


def test_a_command_accelerates_within_its_limit_and_an_old_one_brakes():
    control = {"use_control": True, "control_timeout": 0.2, "control_config": [True] + [False] * 5}
    limits = {
        "acceleration_limits": [0.5] * 6,
        "deceleration_limits": [0.25] * 6,
        "acceleration_gains": [9.0] * 6,
    }
    ours, speeds = estimator(**control, **limits, **sensor("imu0", RATES)), {}
    for t in times(3, 50):
        if t <= 1.8:
            ours.add("control", twist(t, 5.0))
        speeds[t] = feed(ours, "imu0", [imu(t, ZERO)])["vx"]
    assert (speeds[2.0], speeds[3.0]) == pytest.approx((1.0, 0.75), abs=0.01)


def test_frames_prefix_and_initial_state():
    keys = {
        "tf_prefix": "robot_1",
        "world_frame": "/map",
        "base_link_frame_output": "ekf",
        "initial_state": [3, 4, 0, 0, 0, 1.5] + [0] * 9,
    }
    ours = estimator(**keys, **sensor("twist0", TWIST))
    settings, end = ours.settings, feed(ours, "twist0", [twist(0)])
    assert (settings.world, settings.base_frame, settings.output_base_frame) == (
        "robot_1/map",
        "robot_1/base_link",
        "robot_1/ekf",
    )
    assert (*end.position, end.yaw, end.stamp) == pytest.approx((3, 4, 0, 1.5, at(0)))


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"imu0_diferential": True}, "did you mean imu0_differential"),
        ({"imu_remove_gravitational_acceleration": True}, "did you mean imu0_remove"),
        (sensor("imu2", RATES), "count from imu0 without a gap"),
        ({"imu0_config": mask("vx", "vyaw")}, "does not hold"),
        ({"initial_state": [0.0]}, "not 15"),
        ({"odom_frame": "<namespace>/odom"}, "placeholder"),
    ],
)
def test_what_the_author_probably_did_not_mean_loads_with_a_warning(keys, warning):
    with pytest.warns(UserWarning, match=warning):
        make_settings({**sensor("imu0", RATES, nodelay=True), **keys})


@pytest.mark.parametrize(
    "keys", [{"imu0_config": [True] * 14}, {"process_noise_covariance": [1] * 224}]
)
def test_a_list_of_the_wrong_length_is_refused(keys):
    with pytest.raises(ConfigError, match=f"{next(iter(keys))}: it has"):
        make_settings({**sensor("imu0", RATES), **keys})


def test_every_users_file_loads_or_is_refused_by_key_and_line_and_migrates_to_the_same(
    data, tmp_path
):
    paths, refused = sorted((data / "user_configs").glob("*.yaml")), []
    for path in paths:
        status, printed = command("check", path)
        if status:
            assert re.search(r"yaml:\d+: \w+: it has \d+", printed), printed
            refused.append(path)
            continue
        originals = [source for source in loading.sources(read_document(path)) if source.is_filter]
        if originals:
            succeed("migrate", path, "-o", tmp_path / "native.yaml")
            document = read_document(tmp_path / "native.yaml")
            assert not document.ros_objections
            for original in originals:
                assert by_state(
                    loading.merged(document, original.block.name).settings()
                ) == by_state(original.settings())
    assert len(refused) <= 2 < len(paths)


def by_state(settings):
    spread = {
        key: [
            for_field(getattr(settings, key), name)
            for name in STATE
            if settings.model != "planar"
            or name in ["px", "py", "yaw", "vx", "vy", "vyaw", "ax", "ay"]
        ]
        for key in ("process_noise", "initial_sigma")
    }
    return {**vars(settings), **spread}


HUSKY_MOUNT = ["--static-tf", 0, -0.3, 0.52, math.pi / 2, 0, -math.pi / 2, "base_link", "imu_link"]


@pytest.mark.slow
@EVERYWHERE
@pytest.mark.parametrize(("bag", "options"), [("test1", HUSKY_MOUNT), ("test2", [])])
def test_their_bags_end_within_their_tolerance_and_a_migrated_file_gives_the_same(
    data, tmp_path, name, bag, options
):
    folder = data / "user_bags" / "robot_localization"
    config = folder / f"{bag}_{name}.yaml"
    goal = next(block.values for block in read_document(config).blocks if "final_x" in block.values)
    succeed("migrate", config, "-o", tmp_path / "native.yaml")
    for each, out in ((config, "original.tum"), (tmp_path / "native.yaml", "native.tum")):
        succeed("replay", folder / f"{bag}.bag", "-c", each, "-o", tmp_path / out, *options)
    assert (tmp_path / "original.tum").read_bytes() == (tmp_path / "native.tum").read_bytes()
    end = np.loadtxt(tmp_path / "original.tum")[-1, 1:4]
    assert math.dist(end, [goal[f"final_{axis}"] for axis in "xyz"]) < goal["tolerance"], end


def test_the_ukf_stays_finite_on_odometry_alone(data, tmp_path):
    folder, ends = data / "user_bags" / "robot_localization", []
    for name in ("ukf", "ekf"):
        succeed(
            "replay",
            folder / "test2.bag",
            "-c",
            folder / "test2_ukf.yaml",
            "-o",
            tmp_path / "o.csv",
            "--set",
            "sensors.imu0.enabled=false",
            f"filter={name}",
        )
        table = np.loadtxt(tmp_path / "o.csv", delimiter=",", skiprows=1)
        assert np.isfinite(table).all()
        ends.append(table[-1, 1:4])
    assert math.dist(*ends) < 0.2


def test_relative_and_the_child_frame_of_an_odometry():
    def end(**options):
        ours = theirs("ekf", sensor("odom0", ["px", "py", "yaw"], **options))
        ours.frames.add("base_link", "camera", Transform((1.0, 0.0, 0.0)))
        poses = [pose(t, (5 + t, 0, 0), frame="odom", child_frame="camera") for t in times(1, 20)]
        return feed(ours, "odom0", [as_kind("odom0", each) for each in poses])["px"]

    ends = end(), end(pose_use_child_frame=True), end(relative=True)
    assert ends == pytest.approx((6, 5, 1), abs=0.01)


def test_migrate_keeps_what_only_the_node_acts_on(tmp_path):
    keys = {**sensor("odom0", ["vx"]), "disabled_at_startup": True, "transform_time_offset": 0.1}
    (tmp_path / "old.yaml").write_text(block_text("ekf_filter_node", keys))
    succeed("migrate", tmp_path / "old.yaml", "-o", tmp_path / "new.yaml")
    settings = load_settings(tmp_path / "new.yaml")
    assert (settings.disabled_at_startup, settings.tf_time_offset) == (True, 0.1)
