"""What `init` concludes from messages that were made with a known answer."""

import numpy as np
import pytest
from helpers import BEACONS, at, ranges, succeed

from kf_estimator import Transform, load_settings
from kf_estimator.fusion import readings
from kf_estimator.messages import names
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting import motion
from kf_estimator.offline.drafting.copies import is_copy
from kf_estimator.offline.drafting.draft import Drafter
from kf_estimator.offline.drafting.survey import Signal, TopicSurvey
from kf_estimator.offline.recording import write_bag
from kf_estimator.offline.simulator import Scenario, Simulation

TIMES = np.arange(400) / 20


def gyro(rates, times=TIMES):
    made = [readings.ImuReading(at(t), (0.0, 0.0, w)) for t, w in zip(times, rates, strict=True)]
    return TopicSurvey("/imu", names.IMU, made)


def test_a_copy_is_told_by_its_values_and_two_shaken_sensors_are_none():
    draw = np.random.default_rng(0)
    shaking = draw.normal(0, 0.1, len(TIMES))  # which both feel, ten times their own noise
    first, second = (shaking + draw.normal(0, 0.01, len(TIMES)) for _ in range(2))
    restamped = TIMES + draw.uniform(0, 0.04, len(TIMES))
    averaged = np.convolve(first, np.ones(4) / 4)[: len(TIMES)]
    others = gyro(first, restamped), gyro(averaged), gyro(-first), gyro(second)
    assert [is_copy(gyro(first), other) for other in others] == [True, True, True, False]


@pytest.mark.parametrize(("pascals_per_metre", "is_water"), [(10_050, True), (12, False)])
def test_a_pressure_under_a_bar_and_a_tenth_is_told_by_how_it_moves(pascals_per_metre, is_water):
    heights = 0.3 * np.sin(TIMES) + np.random.default_rng(0).normal(0, 0.02, len(TIMES))
    pressure = Signal(TIMES, 104_000 - pascals_per_metre * heights, 0.0)
    assert motion.water_or_air(pressure, [])[0] == is_water


def drafted(path):
    with Bag(path) as bag:
        drafter = Drafter(bag, [], {}, [])
        return drafter.candidates(None)[-1]


def simulated_with(folder, more, mounts=None):
    scenario = Scenario(duration=15, gps_rate=0, imu_rate=0, wheel_rate=10)
    wheels = [(t, "/odom", reading) for t, _, reading in Simulation(scenario).readings()]
    others = [(t, *more(t, reading)) for t, _, reading in wheels]
    write_bag(folder, sorted(wheels + others, key=lambda each: each[:2]), mounts or {})
    return drafted(folder)


def test_a_pose_in_a_frame_on_the_robot_is_not_taken_for_the_robots(tmp_path):
    def tag(stamp, odometry):
        return "/tag", odometry.pose._replace(frame="camera")

    draft = simulated_with(tmp_path / "bag", tag, {"camera": Transform((0.2, 0.0, 0.0))})
    assert "moves with the robot" in draft.left_out["/tag"]
    assert "world_frame" not in draft.parameters


@pytest.mark.parametrize(("north", "is_fused"), [(0.0, False), (1.0, True)])
def test_a_yaw_that_is_the_only_heading_is_kept_unless_it_is_the_gyros_sum(
    tmp_path, north, is_fused
):
    def imu(stamp, _):
        seconds = stamp % 10**11 / 1e9
        yaw = north + 0.2 * (1 - np.cos(seconds))
        turn = 0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2)
        return "/imu", readings.ImuReading(stamp, (0.0, 0.0, 0.2 * np.sin(seconds)), None, turn)

    draft = simulated_with(tmp_path / "bag", imu)
    assert ("yaw" in draft.parameters["sensors"]["gyro"]["fields"]) == is_fused
    assert ("its gyro's integral" in draft.text([])) != is_fused


def test_users_bags_lose_their_copies_and_keep_their_gyros(data):
    """The bags' notes say which topics are republished, and which turn rate spikes."""
    car = drafted(data / "user_bags/erp42")
    assert [sensor["type"] for sensor in car.parameters["sensors"].values()] == ["imu", "gnss"]
    sensors = drafted(data / "user_bags/turtlebot3_polito").parameters["sensors"]
    assert (sensors["wheels"]["fields"], "vyaw" in sensors["gyro"]["fields"]) == (["vx"], True)


def test_a_draft_that_fails_says_so_first(tmp_path):
    """The fixes stay at one place, while the wheels drive on."""
    draw, messages = np.random.default_rng(0), []
    scenario = Scenario(duration=20, imu_rate=0, gps_rate=0, wheel_rate=5)
    for stamp, _, reading in Simulation(scenario).readings():
        place = 48 + draw.normal(0, 2e-7), 11 + draw.normal(0, 2e-7), 500.0
        fix = readings.GnssReading(stamp, *place, tuple(np.eye(3).ravel() * 4e-4))
        messages += [(stamp, "/odom", reading), (stamp, "/fix", fix)]
    write_bag(tmp_path / "bag", messages, {})
    printed = succeed("init", tmp_path / "bag", "-o", tmp_path / "c.yaml")
    warnings = [line for line in printed.splitlines() if line.startswith("warning")]
    assert "the draft does not work" in warnings[0]
    assert "the draft does not work" in (tmp_path / "c.yaml").read_text().splitlines()[1]


def test_ranges_that_state_a_tenth_of_their_error_are_not_locked_out(tmp_path):
    simulation = Simulation(Scenario(duration=40, imu_rate=0, gps_rate=0, wheel_rate=5))
    messages = [(t, "/odom", reading) for t, _, reading in simulation.readings()]
    for stamp, _, reading in ranges(simulation, BEACONS, sigma=0.3, every=200):
        messages.append((stamp, "/ranges", reading._replace(variance=0.03**2)))
    write_bag(tmp_path / "bag", sorted(messages, key=lambda each: each[:2]), {})
    rows = (",".join(map(str, [name, *place, 0.0][:4])) for name, place in BEACONS.items())
    (tmp_path / "l.csv").write_text("\n".join(["id,x,y,z", *rows]))
    succeed("init", tmp_path / "bag", "-o", tmp_path / "c.yaml", "--landmarks", tmp_path / "l.csv")
    scale = load_settings(tmp_path / "c.yaml").sensors["ranges"].noise_scale["range"]
    assert 5 < scale < 20
