"""Drones, boats, cars and tags, with no starting pose. The simulated course is the truth."""

import numpy as np
import pytest
from helpers import ROOT, findings, replayed, succeed, tum_error
from scipy.stats import chi2
from simulating import run, winding

from kf_estimator.offline.simulation import courses, kinds
from kf_estimator.offline.simulation.instruments import Instruments

DURATION, SETTLED, SEEDS = 40, 25, 3
CALIBRATION = {
    "imu_only": {f"mag.m{axis}_bias": v for axis, v in zip("xyz", kinds.HARD_IRON, strict=True)},
    "drone": {
        "mag.declination": kinds.DECLINATION,
        "mag.mx_bias": kinds.HARD_IRON[0],
        "baro.pz_bias": kinds.BAROMETER_ZERO + DURATION * kinds.BAROMETER_DRIFT,
    },
    "uwb_tag": {
        f"ranges.beacon_{name}_bias": bias
        for name, bias in zip(kinds.ANCHORS, kinds.ANCHOR_BIASES, strict=True)
    },
}
IMU = {"type": "imu"}
NOISE = {"orientation": 3e-4, "velocity": 0.005}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf"])
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_each_kind_recovers_its_states_and_is_as_sure_as_it_is_right(kind, name):
    squares, misses = [], []
    axes = slice(3, 6) if kind == "imu_only" else slice(0, 6)
    for seed in range(SEEDS):
        course, readings, parameters = kinds.KINDS[kind](
            np.random.default_rng(seed), courses.seconds(DURATION)
        )
        result = run(course, readings, filter=name, **parameters)
        for estimate, error in zip(
            result.estimates[SETTLED:], result.errors[SETTLED:, axes], strict=True
        ):
            squares.append(error @ np.linalg.solve(estimate.pose_covariance[axes, axes], error))
        end, truth = (
            result.estimates[-1],
            {"imu.vyaw_bias": kinds.GYRO_BIAS[2]} | CALIBRATION.get(kind, {}),
        )
        misses += [abs(end[state] - value) / end.sigma(state) for state, value in truth.items()]
    # Errors last, so each run counts as one sample. A lone IMU allows for more sway than it has.
    degrees = SEEDS * (axes.stop - axes.start)
    low, high = chi2.ppf([0.001, 0.999], degrees) / SEEDS
    assert low * (kind != "imu_only") < np.mean(squares) < high
    assert np.quantile(misses, 0.9) < 3


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_each_shipped_configuration_follows_its_simulated_robot(kind, tmp_path):
    succeed("simulate", "-o", tmp_path / "bag", "--kind", kind, "--duration", 20)
    given = ["--set", "datum=[48.137, 11.575, 520.0]"]
    printed = replayed(tmp_path / "bag", ROOT / "config" / f"{kind}.yaml", tmp_path, *given)
    assert "fused 0," not in printed
    assert tum_error(tmp_path / "out.tum", tmp_path / "bag" / "truth.tum", 3) < 0.6


def tumbling(seed=0):
    draw, times = np.random.default_rng(seed), courses.seconds(25)
    x, y, z, roll, pitch, yaw = (
        courses.waves(draw, times, size, 12) for size in (2, 2, 0.5, 0.5, 0.5, 2)
    )
    course = courses.flown([x + 1, y, z + 1.2], [roll + np.pi, pitch, yaw + 2])
    return Instruments(course, draw)


@pytest.mark.parametrize("seen", ["landmark", "range"])
def test_it_starts_upside_down_with_nothing_that_feels_gravity(seen):
    make = tumbling()
    found = (
        make.sightings(kinds.ANCHORS, noise=0.02)
        if seen == "landmark"
        else make.ranges(kinds.ANCHORS, 40, 0.03)
    )
    sensors = {"twist": {"type": "twist"}, "seen": {"type": seen, "noise": 0.03}}
    readings = {"twist": make.twist(20), "seen": found}
    result = run(
        make.course, readings, model="rigid_body", sensors=sensors, landmarks=kinds.ANCHORS
    )
    assert np.abs(result.errors[-5:]).max() < 0.15


def test_anchors_in_one_plane_leave_the_mirror_image_open_until_a_depth_decides():
    anchors = {name: [x, y, 3.0] for name, (x, y, _) in kinds.ANCHORS.items()}
    draw, times = np.random.default_rng(0), courses.seconds(15)
    x, y, yaw = (courses.waves(draw, times, 2, 12) for _ in range(3))
    make = Instruments(courses.flown([x, y, 0 * x + 1], [0 * x, 0 * x, yaw]), draw)
    readings = {"imu": make.imu(50), "ranges": make.ranges(anchors)}
    sensors = {"imu": IMU, "ranges": {"type": "range"}}
    given = {"model": "inertial", "landmarks": anchors, "process_noise": NOISE}
    alone = run(make.course, readings, sensors=sensors, **given)
    assert alone.distances[-1] < 0.2
    assert abs(alone.errors[-1, 2]) < 3 * alone.estimates[-1].sigma("pz") > 1
    readings["depth"], sensors["depth"] = make.depths(), {"type": "depth"}
    assert abs(run(make.course, readings, sensors=sensors, **given).errors[-1, 2]) < 0.1


@pytest.mark.parametrize("speed", [3.0, -2.0])
def test_a_car_without_wheels_finds_its_heading_forward_or_in_reverse(speed):
    make = winding(12, speed=speed, heading=2.5)
    readings = {"imu": make.imu(20), "gps": make.fixes(noise=0.05)}
    sensors = {"imu": IMU, "gps": {"type": "gnss"}}
    result = run(make.course, readings, model="inertial", no_side_slip=0.1, sensors=sensors)
    assert np.abs(result.errors[6:, 5]).max() < 0.1  # it sets off at 3 s


@pytest.mark.parametrize("seed", range(4))
def test_a_car_that_is_already_driving_is_not_taken_to_reverse(seed):
    """No side slip, fused before the speed is known, would settle on the opposite heading."""
    draw, times = np.random.default_rng(seed), courses.seconds(12)
    yaw = 2.0 * seed + courses.waves(draw, times, 0.4, 12)
    steps = (5 + courses.waves(draw, times, 1.0, 12)) * np.exp(1j * yaw) * (times[1] - times[0])
    place = steps.cumsum()
    course = courses.flown([place.real, place.imag, 0 * yaw], [0 * yaw, 0 * yaw, yaw])
    make = Instruments(course, draw)
    readings = {"imu": make.imu(25), "gps": make.fixes(1, noise=0.02)}
    sensors = {"imu": IMU, "gps": {"type": "gnss"}}
    result = run(course, readings, model="inertial", no_side_slip=0.05, sensors=sensors)
    assert result.distances[5:].max() < 1.0
    assert abs(result.errors[-1, 5]) < 0.1


def test_a_heading_that_stays_unknown_on_the_move_is_a_finding():
    make = winding(35)
    readings = {"gyro": make.imu(20), "gps": make.fixes(noise=0.05)}
    sensors = {"gyro": IMU, "gps": {"type": "gnss"}}
    assert "heading unknown" in findings(run(make.course, readings, sensors=sensors).estimator)


def test_a_fixs_own_velocity_is_fused_when_it_has_one():
    make = winding(20, heading=1.0)
    plain, moving = make.fixes(noise=3.0), make.ground_velocity()
    stated = tuple(np.eye(3).ravel() * 0.05**2)
    rich = [
        f._replace(velocity=v.linear, velocity_covariance=stated)
        for f, v in zip(plain, moving, strict=True)
    ]
    sensors = {"wheels": {"type": "odometry"}, "gps": {"type": "gnss"}}
    ends = [
        run(make.course, {"wheels": make.wheels(), "gps": each}, sensors=sensors)
        for each in (plain, rich)
    ]
    assert not ends[0].found()
    assert abs(ends[1].errors[7, 5]) < 0.05 < ends[0].estimates[7].sigma("yaw") / 5


@pytest.mark.parametrize(("growth", "is_right"), [(None, False), (0.1, True)])
def test_noise_that_grows_with_the_reading_gives_a_nis_of_one(growth, is_right):
    make = winding(30, speed=2.0)
    sensors = {"wheels": {"type": "twist", "fields": ["vx"], "noise_growth": growth}}
    result = run(
        make.course,
        {"wheels": make.twist(50, growth=0.1)},
        sensors=sensors,
        process_noise={"vx": 0.1},
    )
    assert (0.7 < result.estimator.health().sensors["wheels"].mean_nis < 1.2) == is_right


def test_a_slow_imu_without_an_orientation_gives_tilt_by_its_force():
    times = courses.seconds(20)
    course = courses.flown([0 * times] * 3, [0.4 * np.sin(times / 3), 0 * times - 0.3, times / 5])
    readings = {"imu": Instruments(course, np.random.default_rng(0)).imu(10, gyro_bias=0.02)}
    imu = {
        "type": "imu",
        "fields": ["roll", "pitch", "vroll", "vpitch", "vyaw"],
        "estimate": ["bias"],
    }
    result = run(course, readings, model="rigid_body", sensors={"imu": imu})
    assert (result.estimates[-1]["roll"], result.estimates[-1]["pitch"]) == pytest.approx(
        (0.4 * np.sin(20 / 3), -0.3), abs=0.03
    )
