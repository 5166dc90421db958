"""`init`, `check --bag` and `tune` on simulated bags, whose true values are the expected ones."""

import dataclasses
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import BEACONS, ROOT, SECOND, command, ranges, succeed, tum_error

from kf_estimator import Transform, load_settings
from kf_estimator.config.schema import flatten, nest, overridden
from kf_estimator.config.writing import block_text
from kf_estimator.fusion.settings import for_field
from kf_estimator.offline import simulator
from kf_estimator.offline.recording import write_bag
from kf_estimator.offline.simulator import Scenario, Simulation

SLOW = {"imu_rate": 20, "wheel_rate": 20}


def recorded(
    folder,
    scenario,
    change=lambda name, reading: [(name, reading)],
    mounts=simulator.MOUNTS,
    seed=0,
):
    changed = (
        (t, *each)
        for t, name, reading in Simulation(scenario, seed).readings()
        for each in change(name, reading)
    )
    write_bag(
        folder,
        ((t, simulator.TOPICS.get(name, name), reading) for t, name, reading in changed),
        mounts,
    )
    return folder


def test_init_then_replay_needs_no_editing(simulated, tmp_path):
    from test_files import assert_ros_agrees

    printed = succeed("init", simulated, "-o", tmp_path / "c.yaml", "--datum", *simulator.DATUM)
    settings = load_settings(tmp_path / "c.yaml")
    assert (settings.model, list(settings.sensors), "warning" in printed) == (
        "planar",
        ["wheels", "gps", "gyro"],
        False,
    )
    assert settings.sensors["wheels"].fields == ("vx", "vyaw")
    assert "the pose is its integral" in (tmp_path / "c.yaml").read_text()
    assert_ros_agrees(tmp_path / "c.yaml")
    succeed("replay", simulated, "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum")
    assert tum_error(tmp_path / "o.tum", simulated / "truth.tum") < 0.35


def only(sensor, change):
    return lambda name, reading: [(name, change(reading) if name == sensor else reading)]


UPRIGHT = {**simulator.MOUNTS, "imu_link": Transform()}
FAULTS = {
    "gravity is 180°": ({}, None, UPRIGHT),
    "turns against /wheel/odom": ({}, None, UPRIGHT),
    "no transform to its frame imu_link": ({}, None, {"gps_link": Transform()}),
    "it must be in rad/s": (
        {},
        only("gyro", lambda r: r._replace(angular_velocity=tuple(np.degrees(r.angular_velocity)))),
        None,
    ),
    "seems to be in g": (
        {},
        only("gyro", lambda r: r._replace(acceleration=tuple(np.divide(r.acceleration, 9.8)))),
        None,
    ),
    "+37.": ({}, only("gps", lambda r: r._replace(stamp=r.stamp - 37 * SECOND)), None),
    "times as noisy as it states": (
        {},
        only("gps", lambda r: r._replace(covariance=tuple(np.divide(r.covariance, 25)))),
        None,
    ),
    "states no covariance for px": ({}, only("gps", lambda r: r._replace(covariance=None)), None),
    "ms late": ({"gps_delay": 0.2, "gps_noise": 0.02}, None, None),
}


@pytest.mark.parametrize("finding", FAULTS)
def test_init_and_check_give_the_same_finding(simulated, tmp_path, finding):
    options, change, mounts = FAULTS[finding]
    more = {key: value for key, value in (("change", change), ("mounts", mounts)) if value}
    bag = recorded(tmp_path / "bag", Scenario(duration=30, **SLOW, **options), **more)
    assert finding in succeed("init", bag, "-o", tmp_path / "c.yaml")
    assert finding in succeed("check", simulated / "config.yaml", "--bag", bag)
    printed = succeed("replay", bag, "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum")
    assert "fused 0," not in printed


def test_a_filtered_copy_is_not_counted_twice(tmp_path):
    state = {"vx": 0.0}

    def with_copy(name, reading):
        yield name, reading
        if name == "wheels":
            state["vx"] += 0.3 * (reading.twist.linear[0] - state["vx"])
            yield (
                "/base/odom",
                reading._replace(twist=reading.twist._replace(linear=(state["vx"], 0.0, 0.0))),
            )

    printed = succeed(
        "init",
        recorded(tmp_path / "bag", Scenario(duration=20, **SLOW), with_copy),
        "-o",
        tmp_path / "c.yaml",
    )
    assert "left out /base/odom: it is the same source as /wheel/odom" in printed


@pytest.mark.slow
def test_wheels_that_are_noisy_at_rest_still_keep_a_parked_robot_from_turning(tmp_path):
    generator = np.random.default_rng(0)

    def noisy(reading):
        vx, vyaw = generator.normal(0, 0.01, 2).tolist()
        return reading._replace(
            twist=reading.twist._replace(linear=(vx, 0.0, 0.0), angular=(0.0, 0.0, vyaw))
        )

    bag = recorded(
        tmp_path / "bag",
        Scenario(duration=1200, gps_rate=0, parked=(-9, 2000), **SLOW),
        only("wheels", noisy),
    )
    succeed("init", bag, "-o", tmp_path / "c.yaml")
    succeed(
        "replay", bag, "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum", "--set", "frequency=1"
    )
    assert abs(math.degrees(2 * np.loadtxt(tmp_path / "o.tum")[-1, 6])) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_tune_widens_a_beacons_noise_only_if_its_errors_repeat(tmp_path, memory):
    """The long-run variance of a first-order autoregression is (1 + ρ) / (1 − ρ) times its own."""
    simulation = Simulation(Scenario(duration=150, imu_rate=0, gps_rate=0, wheel_rate=10))
    generator, errors = np.random.default_rng(0), dict.fromkeys(BEACONS, 0.0)
    messages = [(t, "/odom", reading) for t, _, reading in simulation.readings()]
    for stamp, _, reading in ranges(simulation, BEACONS, sigma=0.0, every=50):
        name = reading.landmark
        errors[name] = generator.normal(memory * errors[name], 0.1 * math.sqrt(1 - memory**2))
        messages.append((stamp, "/ranges", reading._replace(range=reading.range + errors[name])))
    write_bag(tmp_path / "bag", sorted(messages, key=lambda each: each[:2]), {})
    sensors = {
        "wheels": {"type": "odometry", "topic": "odom", "estimate": ["scale"]},
        "ranges": {"type": "range", "topic": "ranges", "noise": 0.2},
    }
    (tmp_path / "c.yaml").write_text(block_text("/**", {"landmarks": BEACONS, "sensors": sensors}))
    printed = succeed(
        "tune", tmp_path / "bag", "-c", tmp_path / "c.yaml", "-o", tmp_path / "t.yaml"
    )
    tuned = load_settings(tmp_path / "t.yaml").sensors["ranges"]
    expected = 0.1 * math.sqrt((1 + memory) / (1 - memory))
    assert for_field(tuned.noise, "range") == pytest.approx(expected, rel=0.4 if memory else 0.1)
    assert ("its errors repeat" in printed, tuned.tail) == (memory > 0, 5)


def configured(path, **changes):
    values = overridden(
        flatten(simulator.configuration()),
        {key.replace("__", "."): v for key, v in changes.items()},
    )
    path.write_text("# my robot\n" + block_text("/**", nest(values)))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("factor", [10, 0.1])
def test_tune_finds_the_noise_within_a_fifth_and_a_delay_within_twenty_milliseconds(
    tmp_path, factor
):
    """The whole delay is worth about 57 in log-likelihood, so its standard error is 9 ms."""
    scenario = Scenario(duration=150, gps_noise=0.05, gyro_noise=0.02, gps_delay=0.1, **SLOW)
    truth = {
        ("wheels", "vx"): 0.02,
        ("wheels", "vyaw"): 0.03,
        ("gyro", "vyaw"): 0.02,
        ("gps", "px"): 0.05,
        ("gps", "py"): 0.05,
    }
    wrong = {
        f"sensors__{name}__noise__{field}": factor * sigma for (name, field), sigma in truth.items()
    }
    config = configured(
        tmp_path / "c.yaml",
        process_noise__vx=0.1 * factor,
        process_noise__vyaw=0.1 * factor,
        **wrong,
    )
    printed = succeed(
        "tune", recorded(tmp_path / "bag", scenario), "-c", config, "-o", tmp_path / "t.yaml"
    )

    tuned = load_settings(tmp_path / "t.yaml")
    for (name, field), sigma in truth.items():
        assert for_field(tuned.sensors[name].noise, field) == pytest.approx(sigma, rel=0.2), printed
    assert [tuned.process_noise[name] for name in ("vx", "vyaw")] == pytest.approx(
        [0.1, 0.1], rel=0.2
    )
    assert tuned.sensors["gps"].time_offset == pytest.approx(-0.1, abs=0.02), printed
    assert tuned.sensors["wheels"].calibration["vx_scale"].value == pytest.approx(1.03, abs=0.005)
    assert tuned.sensors["gyro"].calibration["vyaw_bias"].value == pytest.approx(0.01, abs=0.002)
    assert (tmp_path / "t.yaml").read_text().startswith("# my robot\n")
    assert "gps px" in printed


def test_tune_returns_what_it_cannot_beat_and_says_what_the_bags_cannot_determine(tmp_path):
    bags = [
        recorded(tmp_path / f"bag{seed}", Scenario(duration=30, **SLOW), seed=seed)
        for seed in (1, 2)
    ]
    config = configured(tmp_path / "c.yaml")
    printed = succeed(
        "tune", *bags, "-c", config, "-o", tmp_path / "t.yaml", "--report", tmp_path / "r.html"
    )
    given, tuned = (load_settings(path) for path in (config, tmp_path / "t.yaml"))
    assert tuned.process_noise == given.process_noise
    for name, sensor in given.sensors.items():  # all but what it has learnt of biases and scales
        assert dataclasses.replace(tuned.sensors[name], calibration=sensor.calibration) == sensor, (
            printed
        )
    assert "gyro: bias walk" in printed.partition("cannot determine")[2]
    assert "<h2>Findings</h2>" in (tmp_path / "r.html").read_text()


def test_tune_takes_a_robot_localization_file_and_keeps_it_one(tmp_path):
    mask = [k in (6, 11) for k in range(15)]
    config = tmp_path / "ekf.yaml"
    config.write_text(
        "ekf_filter_node:\n    ros__parameters:\n        two_d_mode: true  # flat\n"
        f"        odom0: wheel/odom\n        odom0_config: {mask}\n"
    )
    bag = recorded(
        tmp_path / "bag",
        Scenario(duration=60, speed_noise=0.02, **SLOW),
        only(
            "wheels",
            lambda r: r._replace(
                twist=r.twist._replace(covariance=tuple(np.multiply(r.twist.covariance, 100)))
            ),
        ),
    )
    succeed("tune", bag, "-c", config, "-o", tmp_path / "t.yaml")
    assert "two_d_mode: true  # flat" in (tmp_path / "t.yaml").read_text()
    assert load_settings(tmp_path / "t.yaml").sensors["odom0"].noise_scale["vx"] == pytest.approx(
        0.1, rel=0.2
    )


ANNOUNCING = """
import signal
import sys
from kf_estimator import cli
from kf_estimator.offline.tuning.fitting import Fit

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
propose = Fit._propose
Fit._propose = lambda *arguments: print("fitting", flush=True) or propose(*arguments)
sys.exit(cli.main())
"""


def test_ctrl_c_leaves_no_file(simulated, tmp_path):
    arguments = ["tune", simulated, "-c", simulated / "config.yaml", "-o", tmp_path / "t.yaml"]
    with subprocess.Popen(
        [sys.executable, "-c", ANNOUNCING, *arguments],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as child:
        assert child.stdout.readline() == "fitting\n"
        os.killpg(child.pid, signal.SIGINT)
        errors = child.communicate(timeout=60)[1]
    assert (child.returncode, "Traceback" in errors, list(tmp_path.iterdir())) == (130, False, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "bag",
    [
        "evo/nav2_turtlebot.mcap",
        "fuse/turtlebot3.bag",
        *(f"robot_localization/test{n}.bag" for n in ("1", "2", "3_2014_ardrone")),
    ],
)
def test_init_then_replay_runs_on_users_own_bags(data, tmp_path, bag):
    succeed("init", data / "user_bags" / bag, "-o", tmp_path / "c.yaml")
    printed = succeed(
        "replay", data / "user_bags" / bag, "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum"
    )
    counts = [
        line.replace(",", "").split()[2:5:2]
        for line in printed.splitlines()
        if ": received" in line
    ]
    assert all(int(fused) > 0.9 * int(received) for received, fused in counts), printed


def test_with_wheels_alone_the_draft_is_as_good_as_their_own_sum(data, tmp_path):
    """The recording's notes give 0.076 m for that sum."""
    bag = data / "recordings" / "wifibot2"
    succeed("init", bag, "-o", tmp_path / "c.yaml")
    succeed("replay", bag, "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum")
    assert tum_error(tmp_path / "o.tum", bag / "truth.tum") < 0.1


def test_a_bag_without_sensors_is_refused_with_what_it_holds(data, tmp_path):
    status, printed = command(
        "init", data / "user_bags/rosbag2/split_mcap", "-o", tmp_path / "c.yaml"
    )
    assert (status, "no sensor to fuse" in printed) == (2, True)
