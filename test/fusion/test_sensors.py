"""Each sensor and each of its options; expected values are closed forms, or from pymap3d."""

import math

import numpy as np
import pytest
from helpers import (
    ZERO,
    Peer,
    at,
    diagonal,
    estimator,
    feed,
    findings,
    imu,
    odometry,
    pose,
    quaternion,
    times,
    twist,
)
from numpy.testing import assert_allclose

from kf_estimator import (
    ConfigError,
    GnssReading,
    OdometryReading,
    PointReading,
    PressureReading,
    RangeReading,
    Transform,
    TwistReading,
    ValuesReading,
)

pymap3d = Peer("pymap3d")


def one(kind, model="planar", top=None, **sensor):
    return estimator(model=model, sensors={"it": {"type": kind, **sensor}}, **(top or {}))


@pytest.mark.parametrize(
    ("options", "stated", "sigma", "finding"),
    [
        ({}, 0.04, 0.2, None),
        ({"noise": 0.5}, 0.04, 0.5, None),
        ({"noise": {"vx": 0.5}}, 0.0, 0.5, None),
        ({"noise": {"velocity": 0.3}, "noise_scale": 2}, 0.04, 0.6, None),
        ({"noise_scale": 3}, 0.04, 0.6, None),
        ({"noise_floor": 0.4}, 0.04, 0.4, None),
        ({}, 0.0, 0.05, "zero covariance"),
        ({}, -1.0, 0.05, "bad covariance"),
        ({}, math.nan, 0.05, "bad covariance"),
    ],
)
def test_noise_is_stated_overridden_scaled_or_floored_and_zero_is_not_perfect(
    options, stated, sigma, finding
):
    ours = one("twist", top={"initial_sigma": 1e4}, fields=["vx"], **options)
    assert feed(ours, "it", [twist(0, 1.0, variance=stated)]).sigma("vx") == pytest.approx(
        sigma, rel=1e-4
    )
    assert list(findings(ours, "it")) == ([finding] if finding else [])


def test_a_covariance_turns_with_the_mount():
    ours = one("twist", fields=["vx", "vy"], mount=[0, 0, 0, 0, 0, math.pi / 2])
    end = feed(ours, "it", [twist(0, 1.0)._replace(covariance=diagonal(0.01, 0.25, *[1e308] * 4))])
    assert_allclose(
        [end["vx"], end["vy"], end.sigma("vx"), end.sigma("vy")], [0, 1, 0.5, 0.1], atol=1e-3
    )


def test_fields_may_name_the_sensors_own_axes():
    ours = one("imu", fields=["vpitch"], axes="sensor", mount=[0, 0, 0, math.pi / 2, 0, 0])
    assert feed(ours, "it", [imu(0, (0.7, 0.3, 0.9))])["vyaw"] == pytest.approx(0.3, abs=1e-4)


def circle(t):
    return (10 + math.sin(t), -4 + 1 - math.cos(t), 0.0), quaternion(yaw=t)


@pytest.mark.parametrize("model", ["planar", "rigid_body"])
@pytest.mark.parametrize("mode", ["absolute", "relative", "differential"])
def test_a_pose_is_absolute_relative_to_its_first_or_differential(mode, model):
    end = feed(
        one("pose", model, mode=mode), "it", [pose(t, *circle(t)) for t in times(2, 10, start=1)]
    )
    if mode == "absolute":
        assert_allclose([*end.position, end.yaw], [*circle(3)[0], 3], atol=0.005)
    else:
        assert_allclose([*end.position, end.yaw], [math.sin(2), 1 - math.cos(2), 0, 2], atol=0.005)


@pytest.mark.parametrize("rate", [5, 50])
@pytest.mark.parametrize("accumulates", [False, True])
def test_a_differential_pose_drifts_as_its_covariance_says_at_any_rate(rate, accumulates):
    ours = one(
        "pose", top={"process_noise": {"position": 0, "vx": 30}}, mode="differential", fields=["px"]
    )
    readings = [
        pose(t, (t, 0, 0), variance=0.01 * (1 + t) if accumulates else 0.01)
        for t in times(10, rate)
    ]
    assert feed(ours, "it", readings).pose_covariance[0, 0] == pytest.approx(0.1, rel=0.02)


def test_a_pose_of_a_mounted_camera_in_another_frame_gives_the_bases():
    ours = one("odometry", fields=["px", "py", "yaw"])
    ours.frames.add("odom", "vio", Transform((100.0, 0.0, 0.0), quaternion(yaw=math.pi / 2)))
    ours.frames.add("base_link", "camera", Transform((1.0, 0.0, 0.0), quaternion(yaw=math.pi / 2)))
    seen = pose(0, (3.0, 0.0, 0.0), quaternion(yaw=math.pi / 2), frame="vio", child_frame="camera")
    end = feed(ours, "it", [OdometryReading(at(0), seen, twist(0))])
    assert_allclose([*end.position, end.yaw], [100, 2, 0, math.pi / 2], atol=1e-4)


def test_an_averaged_twist_adds_up_exactly_however_it_jumps():
    speeds = np.random.default_rng(0).uniform(0.5, 2, 21)
    end = feed(
        one("twist", fields=["vx"], averaged=True),
        "it",
        [twist(k / 2, v, variance=1e-10) for k, v in enumerate(speeds)],
    )
    assert end.position[0] == pytest.approx(speeds[1:].sum() / 2, abs=1e-4)


def test_ned_and_frd_sources_need_one_setting():
    heading_north_east = quaternion(0.1, 0.2, math.radians(30))
    ours = estimator(
        model="rigid_body",
        sensors={
            "pose": {"type": "pose", "convention": "ned"},
            "twist": {"type": "twist", "convention": "ned"},
        },
    )
    ours.add("pose", pose(0, (10.0, 20.0, -5.0), heading_north_east))
    end = feed(ours, "twist", [twist(0, linear=(1.0, 0.5, 0.2), angular=(0.1, 0.2, 0.3))])
    assert_allclose(
        end.values[:12],
        [20, 10, 5, 0.1, -0.2, math.radians(60), 1, -0.5, -0.2, 0.1, -0.2, -0.3],
        atol=1e-4,
    )


@pytest.mark.parametrize(
    "datum", [(48.0, 11.0, 500.0), (0.0001, -84.0001, 0.0), (-33.0, 179.9999, 10.0)]
)
def test_fixes_are_fused_in_the_tangent_plane_across_zones_equator_and_date_line(datum):
    ours = one("gnss", "rigid_body", {"datum": list(datum)}, noise=0.001)
    for t in times(20, 2):
        place = [3 * t, -3 * t, 0.1 * t]
        end = feed(
            ours, "it", [GnssReading(at(t), *map(float, pymap3d.enu2geodetic(*place, *datum)))]
        )
        assert_allclose(end.position, place, atol=0.005)


def test_the_first_fix_is_the_datum_and_altitude_is_optional():
    ours = one("gnss")
    assert feed(ours, "it", [GnssReading(at(0), 1.0, 2.0, 3.0, has_fix=False)]) is None
    assert_allclose(
        feed(ours, "it", [GnssReading(at(1), 48.0, 11.0, math.nan)]).position, 0, atol=1e-6
    )
    assert ours.datum == (48.0, 11.0, 0.0)
    assert ours.health().sensors["it"].dropped == {"no fix": 1}


def test_gnss_velocity_gives_the_heading_and_so_does_a_second_antenna():
    wheels = {"type": "twist", "fields": ["vx", "vyaw"]}
    ours = estimator(sensors={"wheels": wheels, "course": {"type": "gnss_velocity"}})
    for t in times(2, 10):
        ours.add("wheels", twist(t, 2.0))
        ours.add(
            "course", twist(t, linear=(2 * math.cos(-2.8), 2 * math.sin(-2.8), 0.0), variance=0.01)
        )
    assert ours.estimate_at(at(2)).yaw == pytest.approx(-2.8, abs=0.02)

    baseline_across = one("heading", mount=[0, 0, 0, 0, 0, math.pi / 2])
    assert feed(
        baseline_across, "it", [imu(0, orientation=quaternion(yaw=2.0))]
    ).yaw == pytest.approx(2 - math.pi / 2, abs=1e-4)


def test_pressure_gives_depth_and_a_change_of_height():
    depth = feed(
        one("depth", "rigid_body"),
        "it",
        [PressureReading(at(0), 101325 + 1025 * 9.80665 * 12, 100.0)],
    )
    assert depth.position[2] == pytest.approx(-12, abs=1e-3)
    # The standard atmosphere has 95461 Pa at 500 m and 94322 Pa at 600 m.
    climb = [PressureReading(at(t), 95461 - 1139 * t / 50, 1.0) for t in times(50, 5)]
    assert feed(one("barometer", "rigid_body"), "it", climb).position[2] == pytest.approx(
        100, abs=0.5
    )


def test_a_commanded_velocity_is_followed_within_its_limit():
    sensors = {
        "gyro": {"type": "imu"},
        "drive": {"type": "command", "fields": ["vx"], "gain": 2.0, "limit": 0.5},
    }
    ours = estimator(sensors=sensors)
    speeds = {}
    for t in times(3, 50):
        ours.add("gyro", imu(t, ZERO))
        speeds[round(t, 2)] = feed(ours, "drive", [twist(t, 1.0)])["vx"]
    assert speeds[1.0] == pytest.approx(
        0.5, abs=1e-6
    )  # at the limit until 0.25 m/s short, at 1.5 s
    assert speeds[3.0] == pytest.approx(1 - 0.25 * math.exp(-2 * 1.5), abs=1e-3)


def test_the_no_side_slip_constraint_gives_a_heading_to_a_robot_without_wheels():
    ours = estimator(
        no_side_slip=0.05,
        initial_state={"vx": 1.0},
        sensors={"gyro": {"type": "imu"}, "it": {"type": "position", "noise": 0.05}},
    )
    for t in times(10, 10):
        ours.add("gyro", imu(t, ZERO))
        end = feed(ours, "it", [PointReading(at(t), (t * math.cos(2), t * math.sin(2), 0.0))])
    assert end.yaw == pytest.approx(2, abs=0.05)


def test_a_generic_sensor_measures_a_robots_state():
    ours = one("generic", fields=["data"], states=["vx"], noise=0.01)
    assert feed(ours, "it", [ValuesReading(at(t), (2.0,)) for t in times(3, 10)]).position[
        0
    ] == pytest.approx(6, abs=0.01)


def test_an_unknown_beacon_is_named_with_the_nearest():
    ours = one("range", top={"landmarks": {"anchor_1": [0, 0]}})
    feed(ours, "it", [RangeReading(at(0), "anchor1", 3.0)])
    assert "did you mean anchor_1?" in findings(ours, "it")["unknown landmark"]


def test_one_bad_part_or_field_does_not_cost_the_others():
    ours = one("odometry", fields=["yaw", "vx", "vyaw"])
    end = feed(ours, "it", [odometry(0, 1.0, math.nan, orientation=(0, 0, 0, 0))])
    assert end["vx"] == pytest.approx(1)
    assert set(findings(ours, "it")) == {"bad quaternion", "impossible value"}


@pytest.mark.parametrize(
    ("sensor", "top", "message"),
    [
        ({"type": "imu", "fields": ["vx"]}, {}, "this imu sensor has no vx"),
        ({"type": "pose", "fields": ["x"]}, {}, "write px"),
        ({"type": "pose", "fields": ["pz"]}, {}, "use rigid_body"),
        ({"type": "gnss", "mode": "relative"}, {}, "only a pose"),
        ({"type": "imu", "estimate": ["bais"]}, {}, "did you mean bias"),
        ({"type": "twist", "fields": ["vx"], "estimate": ["slip"]}, {}, "needs vx and vy"),
        ({"type": "gnss", "noise": {"yaw": 1}}, {}, "noise.yaw: no such field"),
        ({"type": "range"}, {}, "landmarks"),
        ({"type": "gnss"}, {"model": "inertial"}, "needs a sensor of type imu"),
        ({"type": "gnss"}, {"model": "plannar"}, "did you mean planar"),
        ({"type": "gnss"}, {"model": "no.such:Model"}, "installed and sourced"),
        ({"type": "gnss"}, {"filter": "kf"}, "kf cannot serve planar"),
        ({"type": "gnss"}, {"filter": "grid"}, "1 to 3 states"),
        ({"type": "gnss"}, {"filter": "pf", "particles": 10**6}, "10000 is the most"),
        ({"type": "gnss"}, {"process_noise": {"vyw": 1}}, "did you mean vyaw"),
        ({"type": "gnss"}, {"datum": [11.0, 480.0]}, "not a latitude"),
    ],
)
def test_what_cannot_work_is_refused_by_key(sensor, top, message):
    with pytest.raises(ConfigError, match=message):
        estimator(sensors={"it": sensor}, **top)


def test_averages_over_uneven_steps_add_up_though_each_is_noisy():
    """Encoder ticks over a time that jitters; their sum is the independent answer."""
    ours = estimator(
        sensors={"wheels": {"type": "twist", "fields": ["vx"], "averaged": True, "noise": 0.5}}
    )
    ours.add("wheels", twist(0, 1.0))
    stamps = np.cumsum(np.tile([0.01, 0.02], 400))
    end = feed(
        ours,
        "wheels",
        [twist(t, 0.015 / dt) for t, dt in zip(stamps, np.diff([0, *stamps]), strict=True)],
    )
    assert end.position[0] == pytest.approx(800 * 0.015, rel=0.01)


@pytest.mark.parametrize("kind", [np.array, list])
def test_a_reading_of_arrays_or_lists_is_that_of_tuples(kind):
    ours = estimator(sensors={"wheels": {"type": "odometry"}})
    covariance = kind((1e-6 * np.eye(6)).tolist())
    moving = TwistReading(at(0), kind([1.0, 0, 0]), kind([0.3, 0.2, 0.1]), covariance)
    end = feed(ours, "wheels", [odometry(0)._replace(twist=moving)])
    assert (end["vx"], end["vy"], end["vyaw"]) == pytest.approx((1, 0, 0.1), abs=1e-4)


def test_a_datum_with_latitude_and_longitude_swapped_is_named():
    ours = estimator(datum=[11, 48, 0], sensors={"gps": {"type": "gnss"}})
    feed(ours, "gps", [GnssReading(at(0), 48.0, 11.0, 0.0)])
    assert "far from the datum" in findings(ours, "gps")
