"""Starting with no pose, calibrating, and finding the way back. The simulator's truth judges."""

import math

import numpy as np
import pytest
from helpers import (
    BEACONS,
    SECOND,
    at,
    estimator,
    findings,
    follow,
    imu,
    position_errors,
    quaternion,
    ranges,
    rms,
    simulated_estimator,
    twist,
)

from kf_estimator import ImuReading, PointReading, RangeReading
from kf_estimator.core.rotations import wrap
from kf_estimator.offline import simulator
from kf_estimator.offline.simulator import Scenario, Simulation

FILTERS = ["ekf", "ukf", "pf"]
WHEELS = {"type": "odometry", "fields": ["vx", "vyaw"]}


def with_readings(simulation, more):
    return sorted([*simulation.readings(), *more], key=lambda each: each[:2])


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    ("model", "heading"), [("planar", 3.1), ("rigid_body", -1.7), ("inertial", 2.2)]
)
def test_the_heading_comes_from_motion_and_gnss_and_until_then_is_said_to_be_unknown(
    name, model, heading
):
    simulation = Simulation(Scenario(duration=25, heading=heading, parked=(-9, 3), imu_rate=50))
    changes = {"filter": name, "model": model, "process_noise": None, "particles": 50}
    if model == "inertial":
        changes |= {
            "sensors.gyro.fields": None,
            "sensors.wheels.fields": ["vx", "vy"],
            "no_side_slip": 0.1,
        }
    estimates = follow(simulated_estimator(changes), simulation.readings())
    assert estimates[0].sigma("px") > 100
    assert estimates[25].sigma("yaw") > 1.5
    end = estimates[-1]
    assert (
        abs(wrap(end.yaw - simulation.yaw[simulation.index(end.stamp)]))
        < 3 * end.sigma("yaw")
        < 0.3
    )
    assert rms(position_errors(estimates[100:], simulation)) < 0.35


@pytest.mark.parametrize("name", FILTERS)
def test_beacons_alone_give_the_pose_and_their_own_scale_and_bias(name):
    simulation = Simulation(
        Scenario(duration=90, heading=-2.0, wheel_scale=1, imu_rate=0, gps_rate=0, wheel_rate=20)
    )
    sensors = {"wheels": WHEELS, "ranges": {"type": "range", "estimate": ["scale", "bias"]}}
    ours = estimator(
        filter=name, landmarks=BEACONS, sensors=sensors, process_noise={"position": 0.01}
    )
    estimates = follow(ours, with_readings(simulation, ranges(simulation, BEACONS, 1.07, 0.3)))
    assert rms(position_errors(estimates[300:], simulation)) < 0.15
    for state, truth in (("ranges.range_scale", 1.07), ("ranges.range_bias", 0.3)):
        assert abs(estimates[-1][state] - truth) < 3 * estimates[-1].sigma(state) < 0.2


@pytest.mark.parametrize("name", FILTERS)
def test_landmarks_alone_give_the_pose_and_the_wheels_slip_angle(name):
    simulation, slip = (
        Simulation(
            Scenario(duration=40, heading=2.6, wheel_scale=1, imu_rate=0, gps_rate=0, wheel_rate=20)
        ),
        -0.08,
    )
    generator, sightings = np.random.default_rng(0), []
    for k in range(0, len(simulation.stamps), 200):
        stamp, facing = int(simulation.stamps[k]), simulation.yaw[k] - slip
        for landmark, (x, y) in BEACONS.items():
            dx, dy = x - simulation.x[k], y - simulation.y[k]
            distance, bearing = generator.normal(
                [math.hypot(dx, dy), math.atan2(dy, dx) - facing], [0.1, 0.01]
            )
            point = distance * math.cos(bearing), distance * math.sin(bearing), 0.0
            sightings.append((stamp, "camera", PointReading(stamp, point, landmark=landmark)))
    camera = {"type": "landmark", "noise": {"range": 0.1, "bearing": 0.01}}
    wheels = {"type": "odometry", "estimate": ["slip"]}
    estimates = follow(
        estimator(filter=name, landmarks=BEACONS, sensors={"wheels": wheels, "camera": camera}),
        with_readings(simulation, sightings),
    )
    assert rms(position_errors(estimates[20:], simulation)) < 0.1
    assert abs(estimates[-1]["wheels.slip"] - slip) < 3 * estimates[-1].sigma("wheels.slip") < 0.03


def test_with_two_beacons_the_particles_hold_the_mirror_image_until_a_turn_refutes_it():
    beacons, generator = {"a": [-10.0, 0.0], "b": [10.0, 0.0]}, np.random.default_rng(0)
    ours = estimator(
        filter="pf",
        particles=300,
        landmarks=beacons,
        process_noise={"position": 0.01},
        sensors={
            "wheels": {"type": "twist", "fields": ["vx", "vyaw"]},
            "ranges": {"type": "range"},
        },
    )
    x, y, yaw, shares = -3.0, 8.0, 0.0, {}
    for k in range(301):
        t, turn, name = k / 10, 0.3 * (k > 80), "ab"[k % 2]
        ours.add("wheels", twist(t, 0.5, turn, variance=1e-4))
        ours.add(
            "ranges",
            RangeReading(
                at(t), name, generator.normal(math.dist((x, y), beacons[name]), 0.1), 0.01
            ),
        )
        end, particles = ours.estimate_at(at(t)), ours._timeline._navigator.track.filter
        shares[k] = particles.weights[particles.means[:, 1] > 0].sum(), end.sigma("py")
        x, y, yaw = x + 0.05 * math.cos(yaw), y + 0.05 * math.sin(yaw), yaw + 0.1 * turn
    assert 0.1 < shares[80][0] < 0.9
    assert shares[80][1] > 4
    assert shares[300][0] > 0.99
    assert math.dist(end.position[:2], (x, y)) < 0.3


@pytest.mark.parametrize("name", FILTERS)
def test_a_robot_that_is_carried_elsewhere_finds_itself_again(name):
    simulation = Simulation(
        Scenario(duration=60, wheel_scale=1, imu_rate=0, gps_rate=0, wheel_rate=20)
    )
    ours = estimator(
        filter=name, landmarks=BEACONS, sensors={"wheels": WHEELS, "ranges": {"type": "range"}}
    )
    end = follow(
        ours,
        with_readings(
            simulation, ranges(simulation, BEACONS, moved=lambda t: (-12, 9) if t > 25 else (0, 0))
        ),
    )[-1]
    x, y, _ = simulation.pose(simulation.index(end.stamp)).translation
    assert math.dist(end.position[:2], (x - 12, y + 9)) < 0.4
    assert "estimate moved to the sensor" in findings(ours, "ranges")


@pytest.mark.parametrize("name", FILTERS)
def test_an_imu_whose_yaw_is_not_enu_gets_its_heading_offset(name):
    simulation = Simulation(Scenario(duration=40, imu_rate=20, wheel_rate=20))
    compass = [
        (
            int(simulation.stamps[k]),
            "compass",
            imu(k / 1000, orientation=quaternion(yaw=simulation.yaw[k] - 2.0), variance=1e-4),
        )
        for k in range(0, 40_000, 100)
    ]
    changes = {
        "filter": name,
        "sensors.compass": {"type": "imu", "fields": ["yaw"], "estimate": ["heading_offset"]},
    }
    end = follow(simulated_estimator(changes), with_readings(simulation, compass))[-1]
    assert (
        abs(wrap(end["compass.heading_offset"] + 2.0))
        < 3 * end.sigma("compass.heading_offset")
        < 0.02
    )


def displaced(arrivals, shift):
    """Move each fix by shift(seconds), or withhold it if that is None."""
    for arrival, name, reading in arrivals:
        moved = shift((reading.stamp - at(0)) / SECOND) if name == "gps" else (0, 0)
        if moved is not None and any(moved):
            place = np.add(simulator.DATUM.to_local(*reading[1:4]), [*moved, 0])
            reading = reading._replace(
                **dict(
                    zip(
                        ("latitude", "longitude", "altitude"),
                        simulator.DATUM.to_geodetic(place),
                        strict=True,
                    )
                )
            )
        if moved is not None:
            yield arrival, name, reading


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("burst", ["scattered for 25 s", "steady for 6 s", "after an outage"])
def test_a_burst_of_bad_fixes_does_not_capture_the_filter(name, burst):
    generator = np.random.default_rng(0)
    shift = {
        "scattered for 25 s": lambda t: generator.normal(0, 60, 2) if 20 < t < 45 else (0, 0),
        "steady for 6 s": lambda t: (15, 0) if 20 < t < 26 else (0, 0),
        "after an outage": lambda t: None if 20 < t < 40 else (80, 30) if 40 <= t < 45 else (0, 0),
    }[burst]
    simulation = Simulation(Scenario(duration=50, imu_rate=25, wheel_rate=10))
    estimates = follow(
        simulated_estimator({"filter": name}), list(displaced(simulation.readings(), shift))
    )
    assert position_errors(estimates[100:], simulation).max() < 1.5


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_that_drifted_in_an_outage_accepts_good_fixes_again(name):
    simulation = Simulation(Scenario(duration=70, imu_rate=25, wheel_rate=10))
    arrivals = list(displaced(simulation.readings(), lambda t: None if 20 < t < 40 else (0, 0)))
    for index, (arrival, sensor, reading) in enumerate(arrivals):  # the wheels spin on ice
        if sensor == "wheels" and at(25) < arrival < at(35):
            arrivals[index] = (
                arrival,
                sensor,
                reading._replace(twist=reading.twist._replace(linear=(4.0, 0.0, 0.0))),
            )
    errors = position_errors(follow(simulated_estimator({"filter": name}), arrivals), simulation)
    assert errors[400] > 10
    assert errors[600:].max() < 0.6


def test_modelling_a_wandering_gnss_makes_the_covariance_honest():
    inside = {"with": [], "without": []}
    for seed in range(8):
        generator, wander = np.random.default_rng(seed), {}
        simulation = Simulation(Scenario(duration=60, imu_rate=10, wheel_rate=10), seed)
        error = generator.normal(0, 2, 2)
        for k in range(301):
            error = wander[k] = math.exp(-0.2 / 60) * error + generator.normal(
                0, 2 * math.sqrt(0.4 / 60), 2
            )
        arrivals = list(
            displaced(simulation.readings(), lambda t, wander=wander: wander[round(t * 5)])
        )
        for key, states in (("with", ["drift"]), ("without", [])):
            estimates = follow(simulated_estimator({"sensors.gps.estimate": states}), arrivals, 1)[
                10:
            ]
            radii = [2.45 * math.sqrt(each.covariance[:2, :2].trace() / 2) for each in estimates]
            inside[key].extend(position_errors(estimates, simulation) < radii)
    assert np.mean(inside["with"]) > 0.85
    assert np.mean(inside["without"]) < 0.3


def test_a_bump_that_puts_one_precise_fix_far_off_does_not_lose_an_inertial_robot():
    simulation = Simulation(Scenario(duration=45, gps_noise=0.01, gps_rate=1, wheel_rate=0))

    def bumped(reading):
        is_hit = isinstance(reading, ImuReading) and at(30) < reading.stamp <= at(30.1)
        return (
            reading._replace(acceleration=(3.0, *reading.acceleration[1:])) if is_hit else reading
        )

    changes = {
        "model": "inertial",
        "sensors.gyro.fields": None,
        "process_noise": {"velocity": 0.02},
    }
    arrivals = [(t, name, bumped(reading)) for t, name, reading in simulation.readings()]
    assert (
        position_errors(follow(simulated_estimator(changes), arrivals)[290:], simulation).max()
        < 0.6
    )


def test_a_wrong_calibration_that_keeps_losing_the_robot_is_forgotten():
    simulation = Simulation(
        Scenario(duration=120, wheel_scale=1, imu_rate=0, gps_rate=0, wheel_rate=10)
    )
    sensor = {"type": "range", "estimate": ["scale"]}
    ours = estimator(landmarks=BEACONS, sensors={"wheels": WHEELS, "ranges": sensor})
    misleading = [each for each in ranges(simulation, BEACONS, scale=0.8) if each[0] < at(30)]
    sound = [each for each in ranges(simulation, BEACONS) if each[0] >= at(30)]
    estimates = follow(ours, with_readings(simulation, misleading + sound))
    assert estimates[290]["ranges.range_scale"] == pytest.approx(0.8, abs=0.01)
    assert estimates[-1]["ranges.range_scale"] == pytest.approx(1, abs=0.01)
    assert rms(position_errors(estimates[-100:], simulation)) < 0.2
