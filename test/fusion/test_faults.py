"""It keeps going: seeded mixtures of faults, and each fault alone. The simulator's truth judges."""

import math

import numpy as np
import pytest
from helpers import (
    SECOND,
    ZERO,
    at,
    diagonal,
    estimator,
    feed,
    findings,
    follow,
    imu,
    odometry,
    position_errors,
    quaternion,
    simulated_estimator,
    times,
    twist,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kf_estimator import Estimator, ImuReading, Model, ValuesReading, core, make_settings
from kf_estimator.fusion.health import Level
from kf_estimator.offline.simulator import Scenario, Simulation

SIMULATION = Simulation(Scenario(duration=45, imu_rate=25, wheel_rate=10, gps_rate=4))
ARRIVALS = SIMULATION.readings()
CHANGES = {
    "planar": {},
    "rigid_body": {"sensors.gyro.fields": ["vroll", "vpitch", "vyaw", "ax", "ay", "az"]},
    "inertial": {
        "sensors.gyro.fields": None,
        "no_side_slip": 0.1,
        "process_noise": {"velocity": 0.1, "orientation": 0.003},
    },
}


def mapped(reading, change, wanted):
    """Apply a change to each tuple of numbers in a reading whose field's name is wanted."""
    changes = {}
    for name, value in reading._asdict().items():
        if hasattr(value, "_asdict"):
            changes[name] = mapped(value, change, wanted)
        elif isinstance(value, tuple) and wanted(name):
            changes[name] = tuple(change(np.array(value, dtype=float)).tolist())
        elif name == "latitude" and wanted(name):
            changes[name] = float(change(np.array([value]))[0])
    return reading._replace(**changes)


def in_covariances(change):
    return lambda reading: [mapped(reading, change, lambda name: "covariance" in name)]


def in_values(change):
    return lambda reading: [mapped(reading, change, lambda name: "covariance" not in name)]


FAULTS = {
    **{
        f"covariance {bad}": in_covariances(lambda c, bad=bad: np.full_like(c, bad))
        for bad in (math.nan, math.inf, -4.0, 0.0, 1e308, 1e-300)
    },
    "asymmetric covariance": in_covariances(lambda c: c + np.arange(len(c)) % 5),
    **{
        f"value {bad}": in_values(lambda v, bad=bad: np.full_like(v, bad))
        for bad in (math.nan, -math.inf, 1e308)
    },
    "one NaN": in_values(lambda v: np.where(np.arange(len(v)) == 0, math.nan, v)),
    "zero quaternion": lambda reading: [
        mapped(reading, np.zeros_like, lambda name: name == "orientation")
    ],
    "duplicate": lambda reading: [reading] * 3,
    "silence": lambda reading: [],
    "zero stamp": lambda reading: [reading._replace(stamp=0)],
    "frozen stamp": lambda reading: [reading._replace(stamp=at(10))],
    "a year ahead": lambda reading: [reading._replace(stamp=reading.stamp + 365 * 86400 * SECOND)],
}
EPISODES = st.lists(
    st.tuples(
        st.sampled_from(sorted(FAULTS)),
        st.sampled_from(["wheels", "gyro", "gps"]),
        st.integers(0, 12),
        st.sampled_from([0.3, 4.0]),
    ),
    min_size=1,
    max_size=5,
)


def is_sound(estimate):
    values = [
        *estimate.values,
        *estimate.linear_velocity,
        *estimate.acceleration,
        *estimate.twist_covariance.ravel(),
    ]
    sigmas = np.where(estimate.sigmas > 0, estimate.sigmas, 1.0)
    correlation = estimate.covariance / np.outer(sigmas, sigmas)
    return np.isfinite(values).all() and np.linalg.eigvalsh(correlation)[0] > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf", "pf"])
@pytest.mark.parametrize("model", CHANGES)
@settings(max_examples=4)
@given(EPISODES)
def test_any_mixture_of_faults_leaves_a_sound_estimate_that_returns_to_normal(
    name, model, episodes
):
    arrivals = []
    for arrival, sensor, reading in ARRIVALS:
        readings = [reading]
        for fault, victim, start, duration in episodes:
            if sensor == victim and at(start) <= arrival < at(start + duration):
                readings = [changed for each in readings for changed in FAULTS[fault](each)]
        arrivals += [(arrival, sensor, each) for each in readings]
    ours = simulated_estimator(
        {"model": model, "filter": name, "particles": 20, "process_noise": None, **CHANGES[model]}
    )
    estimates = follow(ours, arrivals, 2)
    assert all(map(is_sound, estimates))
    assert position_errors(estimates[-8:], SIMULATION).max() < 1.5
    ours.finish()
    assert all(
        s.received == s.fused + sum(s.dropped.values()) for s in ours.health().sensors.values()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf", "pf"])
@pytest.mark.parametrize("model", CHANGES)
def test_when_all_sensors_die_for_ten_minutes_it_holds_still_says_so_and_resumes(name, model):
    ours = simulated_estimator(
        {"model": model, "filter": name, "particles": 20, "process_noise": None, **CHANGES[model]}
    )
    before = follow(ours, [each for each in ARRIVALS if each[0] < at(15)])[-1]
    soon, late = ours.estimate_at(at(20)), ours.estimate_at(at(615))
    assert math.dist(late.position, before.position) < 3
    assert (*late.position, late.yaw) == pytest.approx((*soon.position, soon.yaw), abs=0.01)
    assert before.sigma("px") < soon.sigma("px") < late.sigma("px")
    health = ours.health()
    assert (health.level, health.sensors["gyro"].level) == (Level.ERROR, Level.ERROR)
    assert "coasting" in findings(ours, overall=False)

    pause = 600 * SECOND
    resumed = [
        (t + pause, sensor, each._replace(stamp=each.stamp + pause))
        for t, sensor, each in ARRIVALS
        if t >= at(15)
    ]
    estimates = follow(ours, resumed, 2)
    assert all(map(is_sound, estimates))
    assert (
        math.dist(
            estimates[-1].position[:2],
            SIMULATION.pose(SIMULATION.index(estimates[-1].stamp - pause)).translation[:2],
        )
        < 1.0
    )


def test_a_gyro_that_dies_in_a_turn_does_not_leave_the_robot_spinning():
    ours = estimator(
        sensors={"wheels": {"type": "twist", "fields": ["vx"]}, "gyro": {"type": "imu"}}
    )
    for t in times(30, 20):
        if t <= 1:
            ours.add("gyro", imu(t, (0.0, 0.0, 1.0)))
        end = feed(ours, "wheels", [twist(t, 1.0)])
    assert (end.yaw, end["vyaw"], end["vx"]) == pytest.approx((1.5, 0, 1), abs=0.01)
    assert end.sigma("yaw") > 3
    assert "stale" in findings(ours, "gyro", overall=False)


@pytest.mark.parametrize("mode", ["absolute", "relative", "differential"])
def test_an_odometry_source_that_resets_to_zero_does_not_move_the_robot(mode):
    ours = estimator(
        sensors={"wheels": {"type": "odometry", "fields": ["px", "py", "yaw"], "mode": mode}}
    )
    speeds = [
        feed(ours, "wheels", [odometry(t, position=(t % 10, 0, 0))])["vx"] for t in times(15, 20)
    ]
    assert ours.estimate_at(at(15)).position[0] == pytest.approx(15, abs=0.06)
    assert_allclose(speeds[5:], 1, atol=0.05)
    assert "source jumped" in findings(ours, "wheels")


@pytest.mark.parametrize("mode", ["absolute", "relative", "differential"])
def test_nor_does_one_that_takes_seconds_to_restart(mode):
    ours = estimator(
        sensors={"wheels": {"type": "odometry", "fields": ["px", "py", "yaw"], "mode": mode}}
    )
    feed(ours, "wheels", [odometry(t, position=(min(t, 10), 0, 0)) for t in times(12, 20)])
    end = feed(ours, "wheels", [odometry(t) for t in times(2, 20, 17)])
    assert end["px"] == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize(("frame", "place"), [("map", 0.0), ("odom", 0.4)])
def test_a_correction_to_near_the_origin_is_no_restart(frame, place):
    ours = estimator(
        world_frame=frame, sensors={"gps": {"type": "odometry", "fields": ["px", "py"]}}
    )
    for t in times(60, 1):
        fix = odometry(t, position=(6.0 if 10 <= t < 20 else place, 0, 0), variance=1.0)
        end = feed(ours, "gps", [fix._replace(pose=fix.pose._replace(frame=frame))])
    assert end["px"] == pytest.approx(place, abs=0.05)


def test_axes_that_are_not_measured_do_not_drown_a_slightly_tilted_gyro():
    gyro = {"type": "imu", "fields": ["vyaw"], "mount": [0, 0, 0, 0, 0.01, 0]}
    stated = diagonal(1e308, 1e308, 1e-4)
    readings = [ImuReading(at(t), (0.0, 0.0, 0.2), None, None, stated) for t in times(1, 50)]
    end = feed(estimator(sensors={"gyro": gyro}), "gyro", readings)
    assert (end["vyaw"], end.sigma("vyaw")) == pytest.approx((0.2, 0.014), abs=0.001)


def test_a_gate_that_rejects_most_readings_is_reported_and_a_rare_outlier_is_not():
    for share, is_reported in ((2, True), (50, False)):
        ours = estimator(sensors={"wheels": {"type": "twist", "fields": ["vx"], "gate": 0.999}})
        feed(ours, "wheels", [twist(k / 20, 1 + 20 * (k % share == 1)) for k in range(200)])
        assert ("rejected by the gate" in findings(ours, "wheels", overall=False)) == is_reported
        assert ours.health().sensors["wheels"].dropped == {"rejected by the gate": 200 // share}


def test_a_state_that_nothing_observes_is_named():
    assert findings(estimator(sensors={"wheels": {"type": "twist", "fields": ["vx"]}})) == {
        "unobserved state": "yaw"
    }


def test_gravity_is_checked_against_the_mount():
    ours = estimator(
        model="rigid_body", sensors={"imu": {"type": "imu", "fields": ["ax", "ay", "az"]}}
    )
    feed(ours, "imu", [imu(t, ZERO, (0.0, 0.0, -9.8)) for t in times(1, 50)])
    assert "(0.0, 0.0, -9.8)" in findings(ours, "imu")["gravity does not fit"]


def test_a_heading_that_crosses_pi_does_not_trip_the_gate():
    ours = estimator(sensors={"imu": {"type": "imu", "fields": ["yaw", "vyaw"], "gate": 0.99}})
    feed(
        ours,
        "imu",
        [
            imu(t, (0.0, 0.0, 1.0), orientation=quaternion(yaw=3 + t), variance=1e-4)
            for t in times(1, 50)
        ],
    )
    assert not ours.health().sensors["imu"].dropped


@pytest.mark.parametrize("compiled", [True, False])
def test_an_exception_in_a_users_model_is_rolled_back_and_attributed(compiled):
    def gauge(x, t):
        if 1 <= t < 2:
            raise RuntimeError("the gauge's table ends here")
        return x

    process = core.LinearProcess(0.0, 1.0, states=["level"], continuous=True)
    model = Model(
        process, 0.0, 1.0, {"gauge": core.MeasurementModel(gauge, 1e-6, compiled=compiled)}
    )
    sensors = {"it": {"type": "generic", "fields": ["data"], "measurement": "gauge"}}
    ours = Estimator(make_settings({"sensors": sensors}), model=model)
    levels = [feed(ours, "it", [ValuesReading(at(t), (t,))])["level"] for t in times(3, 2)]
    assert levels == pytest.approx([0, 0.5, 0.5, 0.5, 2, 2.5, 3], abs=1e-3)
    assert ours.health().sensors["it"].dropped == {"model failed": 2}
    assert "the gauge's table ends here" in findings(ours, "it")["model failed"]


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_differential_sources_that_miss_messages_still_add_up(name):
    differential = {"type": "odometry", "fields": ["px", "py", "yaw"], "mode": "differential"}
    ours = estimator(filter=name, sensors={"a": differential, "b": differential})
    for k, t in enumerate(times(10, 20)):
        for sensor, every in (("a", 7), ("b", 11)):
            if k % every != 3:
                position = (math.sin(t / 5) * 5, 5 - math.cos(t / 5) * 5, 0)
                ours.add(sensor, odometry(t, position=position, orientation=quaternion(yaw=t / 5)))
    assert_allclose(ours.estimate_at(at(10)).position, position, atol=0.005)


def test_a_left_turn_is_a_left_turn_to_a_differential_imu_that_is_upside_down():
    sensor = {
        "type": "imu",
        "fields": ["yaw"],
        "mode": "differential",
        "mount": [0, 0, 0, math.pi, 0, 0],
    }
    readings = [imu(t, orientation=quaternion(math.pi, 0, 2 + t)) for t in times(1, 20)]
    assert feed(estimator(sensors={"imu": sensor}), "imu", readings).yaw == pytest.approx(
        1, abs=0.01
    )


def _named(changes, fault="duplicate", victim=""):
    """Return the sensors that have a finding, after four seconds of a fault."""
    arrivals = [
        (arrival, sensor, each)
        for arrival, sensor, reading in ARRIVALS
        for each in (
            FAULTS[fault](reading) if sensor == victim and at(11) <= arrival < at(15) else [reading]
        )
    ]
    ours = simulated_estimator(changes)
    follow(ours, arrivals, 2)
    return {name for name in ours.settings.sensors if findings(ours, name)}


@pytest.mark.parametrize("model", ["planar", "inertial"])
@pytest.mark.parametrize("victim", ["wheels", "gyro", "gps"])
@pytest.mark.parametrize("fault", ["value 1e+308", "one NaN", "silence"])
def test_a_sensor_that_gives_no_numbers_has_no_other_one_blamed(model, victim, fault):
    changes = {"model": model, "process_noise": None, **CHANGES[model]}
    assert _named(changes, fault, victim) <= {victim}


def test_a_pose_summed_by_eulers_rule_does_not_contradict_its_twist():
    assert _named({"sensors.wheels.fields": ["vx", "vy", "vyaw"]}) == set()
