"""Sensors that are present and wrong. The simulated course is the truth."""

import faults
import lies
import numpy as np
import pytest
from helpers import SECOND, at, estimator, feed, findings, follow, imu, replayed, times, twist
from numpy.testing import assert_array_equal
from simulating import between, run, winding

from kf_estimator import Estimator, make_settings
from kf_estimator.config.robot_localization import translate
from kf_estimator.fusion.health import Level

WHEELS = {"type": "odometry", "fields": ["vx", "vyaw"]}
GYRO = {"type": "imu", "fields": ["vyaw"], "estimate": ["bias"]}
SENSORS = {
    "wheels": WHEELS,
    "gyro": GYRO,
    "gps": {"type": "gnss"},
    "map": {"type": "pose"},
    "camera": {"type": "twist", "fields": ["vx", "vyaw"]},
}


def sound(make, *others):
    extra = {"gps": lambda: make.fixes(noise=0.05), "map": make.poses, "camera": make.twist}
    readings = {"wheels": make.wheels(), "gyro": make.imu(50, gyro_bias=0.005)}
    return readings | {name: extra[name]() for name in others}


def fused(make, readings, **sensors):
    return run(make.course, readings, sensors={n: SENSORS[n] for n in readings} | sensors)


def with_lie(readings, victim, name, size=None, start=15, end=np.inf):
    change = lies.LIES[name].change
    return readings | {victim: between(readings[victim], start, end, lambda r: change(r, size))}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(57, 57 + len(lies.LIES)))
def test_one_run_of_the_benchmark_for_each_lie(seed):
    verdict = faults.judge(faults.Trial(seed))
    assert verdict.holds, verdict.story
    assert verdict.is_sound_quiet, verdict.story


@pytest.mark.parametrize("silent", ["wheels", "gyro"])
def test_odom_does_not_leap_when_a_rate_sensor_returns(silent):
    make = winding(80, stops=[(10, 70)])
    readings = sound(make)
    readings[silent] = between(readings[silent], 10, 71, lambda _: None)
    only_speed = {"fields": ["vx"], "still_below": 0} if silent == "gyro" else {}
    assert fused(make, readings, wheels=WHEELS | only_speed).distances.max() < 1.5


@pytest.mark.parametrize("place", [0, 40])
@pytest.mark.parametrize(("vx", "vyaw"), [(-100.0, 0.0), (1.0, 125.7), (8.0, -6.3)])
def test_one_absurd_sample_changes_nothing_and_is_named(place, vx, vyaw):
    ours = estimator(sensors={"wheels": {"type": "twist"}})
    readings = [twist(t, 1.0) for t in times(4, 20)]
    readings[place] = twist(place / 20, vx, vyaw)
    end = feed(ours, "wheels", readings)
    assert (end["px"], end.yaw) == pytest.approx((4, 0), abs=0.06)
    assert "absurd sample" in findings(ours, "wheels")


def test_a_real_spin_is_believed_one_sample_later():
    ours = estimator(sensors={"gyro": {"type": "imu"}})
    end = feed(ours, "gyro", [imu(t, (0.0, 0.0, 5.0 * (t > 1))) for t in times(1.5, 50)])
    assert (end.yaw, end["vyaw"]) == pytest.approx((2.5, 5), abs=0.16)
    assert not findings(ours, "gyro")


def test_the_turtlebots_wrapped_turn_rates_do_not_reach_the_output(data, tmp_path):
    config = """/**:
  ros__parameters:
    base_frame: base_footprint
    sensors:
      wheels: {type: odometry, topic: odom, fields: [vx, vyaw]}
"""
    printed = replayed(data / "user_bags" / "turtlebot3_polito", config, tmp_path, out="out.csv")
    # Its gyro, which is clean, never exceeds 3.8 rad/s.
    assert np.abs(np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["vyaw"]).max() < 6
    assert "absurd sample" in printed


@pytest.mark.parametrize("victim", ["gps", "gyro", "wheels"])
def test_a_frozen_sensor_is_named_and_done_without(victim):
    make = winding()
    readings = sound(make, "gps")
    readings[victim] = lies.told(readings[victim], lies.LIES["frozen"], None, 15)
    result = fused(make, readings)
    assert {name: [*told] for name, told in result.found().items()} == {victim: ["frozen values"]}
    assert result.distances[10:].max() < 0.6
    assert (result.levels[25], result.levels[12]) == (Level.WARN, Level.OK)


def test_rest_rounding_and_no_noise_are_not_frozen():
    make = winding(stops=[(15, 30)])
    rounded = [
        each._replace(angular_velocity=tuple(np.round(each.angular_velocity, 2).tolist()))
        for each in make.imu(50, noise=(0.001, 0.05), gyro_bias=0.01)
    ]
    exact = make.poses(10, noise=0.0)
    readings = {"wheels": make.wheels(), "gyro": rounded, "map": exact}
    noises = {"gyro": {**GYRO, "noise": 0.005}, "map": {"type": "pose", "noise": 0.02}}
    assert not fused(make, readings, **noises).found()


def test_of_two_that_disagree_both_are_named_and_the_covariance_owns_up():
    make = winding()
    result = fused(make, with_lie(sound(make), "gyro", "turn's scale", 57.3))
    found = result.found()
    assert found["gyro"] == found["wheels"]
    assert found["gyro"]["sensors disagree"].startswith("gyro reads 5")
    assert found["gyro"]["sensors disagree"].endswith("degrees per second?")
    end = result.estimates[-1]
    assert result.distances[-1] < 3 * np.hypot(end.sigma("px"), end.sigma("py"))
    assert end.sigma("yaw") > 1
    assert min(result.levels[19:]) == Level.WARN


@pytest.mark.parametrize(("victim", "factor"), [("gyro", -1.0), ("wheels", 1.6), ("camera", 57.3)])
def test_of_three_the_odd_one_is_set_aside(victim, factor):
    make = winding()
    result = fused(make, with_lie(sound(make, "camera"), victim, "turn's scale", factor))
    assert {name: [*told] for name, told in result.found().items()} == {victim: ["set aside"]}
    assert abs(result.errors[-1, 5]) < 0.2


@pytest.mark.parametrize("placing", ["gps", "map"])
def test_wheels_that_slip_are_set_aside_and_taken_back(placing):
    make = winding(55, stops=[(15, 30)], heading=2.0)
    readings = with_lie(sound(make, placing), "wheels", "slip", 0.5, end=30)
    result = fused(make, readings, wheels={**WHEELS, "estimate": ["scale"]})
    assert [*result.found()] == ["wheels"]
    assert "slip" in result.found()["wheels"]["set aside"]
    assert result.distances[10:].max() < 1.6
    assert np.abs(result.errors[10:, 5]).max() < 0.2
    assert result.levels[-1] == Level.OK
    assert result.estimates[-1]["wheels.vx_scale"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("jump", [(0.5, 0), (30.0, 0), (0.0, 20), (2.0, 180)])
def test_a_map_pose_that_relocalises_is_followed_and_teaches_nothing(jump):
    make = winding()
    readings = with_lie(sound(make, "map"), "map", "relocalised", jump, start=0, end=25)
    result = fused(make, readings, wheels={**WHEELS, "estimate": ["scale"]})
    assert result.distances[25:].max() < 0.2
    assert result.estimates[-1]["wheels.vx_scale"] == pytest.approx(1, abs=0.015)
    assert result.estimates[-1]["gyro.vyaw_bias"] == pytest.approx(0.005, abs=0.001)


@pytest.mark.parametrize(
    ("lie", "cause"),
    [
        ("twist in the world's axes", "world's axes"),
        ("twist left at zero", "left at zero"),
        ("twist's sign", "sign reversed"),
    ],
)
def test_a_twist_that_its_own_pose_refutes_is_named_with_the_cause(lie, cause):
    make = winding()
    readings = with_lie({"wheels": make.wheels()}, "wheels", lie, start=0)
    assert cause in fused(make, readings).found()["wheels"]["contradicts itself"]


def test_motion_in_a_field_that_is_not_fused_is_named():
    make = winding(20, side=0.4)
    result = fused(make, {"wheels": make.wheels()})
    assert "sideways speed of 0.4" in result.found()["wheels"]["motion that is not fused"]
    assert result.distances[-1] < 3 * result.estimates[-1].sigma("py")
    assert not fused(make, {"wheels": make.wheels()}, wheels={"type": "odometry"}).found()


def test_zeros_under_a_huge_variance_are_no_standstill_whatever_the_noise_is_set_to():
    make = winding(25)
    readings = with_lie({"camera": make.twist(), "gyro": make.imu()}, "camera", "invalid zeros")
    result = fused(make, readings, camera={**SENSORS["camera"], "noise": 0.02})
    assert [*result.found()["camera"]] == ["marked invalid"]
    assert result.distances[-1] < 3 * result.estimates[-1].sigma("px")


def test_an_orientation_that_never_leaves_identity_is_named():
    make = winding(30)
    readings = with_lie({"imu": make.imu(50, attitude_noise=0.02)}, "imu", "identity", start=0)
    result = run(make.course, readings, sensors={"imu": {"type": "imu", "fields": ["yaw", "vyaw"]}})
    assert "never changed" in result.found()["imu"]["frozen values"]
    assert abs(result.errors[-1, 5]) < 0.25


def test_a_localiser_may_be_silent_while_the_robot_stands_but_not_while_it_drives():
    make = winding(50, stops=[(10, 35)])
    readings = sound(make, "map")
    readings["map"] = between(readings["map"], 10, np.inf, lambda _: None)
    result = fused(make, readings)
    assert max(result.levels[:34]) == Level.OK
    assert result.estimator.health().sensors["map"].level == Level.ERROR


def test_a_scale_that_is_learnt_as_implausible_is_told():
    make = winding(60)
    readings = sound(make, "gps") | {"wheels": make.wheels(scale=1.45)}
    prior = {"vx_scale": {"sigma": 0.1, "walk": 0.02}}
    wheels = {**WHEELS, "estimate": ["vx_scale"], "calibration": prior}
    assert (
        "learnt as 1.4"
        in fused(make, readings, wheels=wheels).found()["wheels"]["implausible calibration"]
    )


def test_understated_noise_is_told_and_widens_what_is_published():
    make = winding()
    sensors = SENSORS | {"map": {"type": "pose", "noise": {"position": 0.005}, "tail": 50}}
    readings = sound(make, "map")
    used = {name: sensors[name] for name in readings}
    result = run(make.course, readings, sensors=used, process_noise={"position": 0.01})
    assert "times what is expected" in result.found()["map"]["does not fit the estimate"]
    assert result.estimates[-1].sigma("px") > 0.02


def test_a_robot_localization_file_gets_the_same_finding():
    mask = [False] * 11 + [True] + [False] * 3
    given = {
        "two_d_mode": True,
        "odom0": "a",
        "imu0": "b",
        "odom0_config": mask,
        "imu0_config": mask,
    }
    ours = Estimator(make_settings(translate(given, lambda *_: None)))
    readings = with_lie(sound(winding(25)), "gyro", "turn's scale", 57.3)
    names = {"wheels": "odom0", "gyro": "imu0"}
    follow(ours, sorted((r.stamp, names[n], r) for n in names for r in readings[n]), 2)
    assert "degrees per second" in findings(ours, "imu0")["sensors disagree"]


def test_verdicts_do_not_depend_on_the_order_of_arrival():
    readings = with_lie(sound(winding(25), "camera"), "gyro", "turn's scale", -1.0)
    results = []
    for delay in (0, SECOND):
        ours = estimator(sensors={name: SENSORS[name] for name in readings})
        arrivals = (
            (r.stamp + delay * (n == "camera"), n, r) for n in readings for r in readings[n]
        )
        follow(ours, sorted(arrivals), 5)
        results.append((ours.estimate_at(at(26)).mean, findings(ours, "gyro")))
    assert_array_equal(results[0][0], results[1][0])
    assert results[0][1] == results[1][1] != {}


def test_a_track_tells_which_of_two_turn_rates_is_wild():
    make = winding(heading=1.0)
    result = fused(make, with_lie(sound(make, "gps"), "gyro", "turn's scale", 57.3, start=0))
    assert [*result.found()] == ["gyro"]
    assert result.distances[-10:].max() < 0.3


def test_wheels_that_spin_round_at_a_wall_do_not_cost_the_heading():
    make = winding(45, stops=[(15, 30)], heading=2.0)
    readings = with_lie(sound(make, "gps"), "wheels", "slip", 0.3, end=30)
    result = fused(make, with_lie(readings, "wheels", "turn's offset", 0.6, end=30))
    assert np.abs(result.errors[20:, 5]).max() < 0.15


def test_an_offset_too_small_for_a_dispute_is_told_and_owned_up_to():
    make = winding(60)
    result = fused(make, with_lie(sound(make), "gyro", "turn's offset", 0.035, start=25))
    assert "from gyro" in result.found()["wheels"]["does not fit the estimate"]
    assert 2 < result.distances[-1] < 3 * result.estimates[-1].sigma("px")
