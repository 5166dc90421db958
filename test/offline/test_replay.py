"""`replay` on bags of every form. The plain bag's output is the reference."""

import csv
import math
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, Peer, at, command, imu, odometry, replayed, succeed, times, tum_error
from rclpy.serialization import deserialize_message

from kf_estimator import Datum, PressureReading, Transform
from kf_estimator.messages.decoding import DECODERS
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.recording import write_bag
from kf_estimator.ros.inbox import message_class

mcap_reader, evo = Peer("mcap.reader"), Peer("evo.tools.file_interface")
WHEELS = "sensors: {wheels: {type: odometry, topic: wheel/odom, fields: [vx, vyaw]}}"


@pytest.mark.parametrize("name", ["ekf", "ukf", "srukf", "ekf2", "iekf", "pf"])
def test_a_replay_is_accurate_evenly_stamped_and_the_same_each_time(short, tmp_path, name):
    for out in ("first.tum", "second.tum"):
        printed = replayed(
            short, short / "config.yaml", tmp_path, "--set", f"filter={name}", out=out
        )
    assert (tmp_path / "first.tum").read_bytes() == (tmp_path / "second.tum").read_bytes()
    assert tum_error(tmp_path / "first.tum", short / "truth.tum") < 0.6
    stamps = [
        int(line.split()[0].replace(".", ""))
        for line in (tmp_path / "first.tum").read_text().splitlines()
    ]
    assert set(np.diff(stamps)) == {33_333_333}
    assert "gps: received 61, fused 61, dropped 0" in printed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf", "pf"])
def test_the_real_recordings_run_from_the_kept_configurations(data, tmp_path, name):
    recordings, configs, options = (
        data / "recordings",
        ROOT / "benchmarks/configs",
        ("--set", f"filter={name}", "particles=30", "frequency=5"),
    )
    nclt = recordings / "nclt_2013_01_10_1hz"
    replayed(nclt, configs / "nclt.yaml", tmp_path, *options)
    assert tum_error(tmp_path / "out.tum", nclt / "truth.tum") < 8
    printed = replayed(recordings / "husky_parking_lot", configs / "husky.yaml", tmp_path, *options)
    assert int(printed.split("gps: received 989, fused ")[1].split(",")[0]) > 950


def test_outputs_load_in_evo_mcap_rclpy_and_csv(short, tmp_path):
    for out in ("out.mcap", "out.csv"):
        replayed(short, short / "config.yaml", tmp_path, out=out)
    trajectory = evo.read_tum_trajectory_file(short / "reference.tum")
    assert trajectory.check()[0]
    last = {}
    with (tmp_path / "out.mcap").open("rb") as file:
        for schema, channel, message in mcap_reader.make_reader(file).iter_messages():
            last[channel.topic] = deserialize_message(message.data, message_class(schema.name))
    assert set(last) == {
        "/odometry/filtered",
        "/tf",
        "/accel/filtered",
        "/gps/filtered",
        "/estimator/state",
        "/estimator/covariance",
    }
    row = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))[-1]
    xs = last["/odometry/filtered"].pose.pose.position.x, float(row["px"])
    assert xs == pytest.approx([trajectory.positions_xyz[-1, 0]] * 2, abs=1e-6)
    assert float(row["gyro.vyaw_bias_sigma"]) < 0.01


@pytest.mark.parametrize("is_recorded_then", [False, True])
def test_a_stray_stamp_does_not_make_a_year_of_output(tmp_path, is_recorded_then):
    readings = [odometry(t, 1.0) for t in times(5, 10)]
    messages = [(each.stamp, "/wheel/odom", each) for each in readings]
    stray = odometry(365 * 86400, 1.0)
    messages.insert(20, (stray.stamp if is_recorded_then else at(1.95), "/wheel/odom", stray))
    write_bag(tmp_path / "bag", sorted(messages), {})
    replayed(tmp_path / "bag", WHEELS, tmp_path)
    rows = np.loadtxt(tmp_path / "out.tum")
    assert len(rows) < 160
    assert rows[:, 1].max() == pytest.approx(5, abs=0.05)


def test_a_transform_that_the_bag_lacks_is_explained_and_can_be_given(tmp_path):
    write_bag(
        tmp_path / "bag",
        [(at(t), "/imu", imu(t, (0, 0, 0.5), frame="imu")) for t in times(2, 20)],
        {},
    )
    (tmp_path / "c.yaml").write_text(
        "sensors: {'=gyro': {type: imu, topic: imu, calibration: {vyaw_bias: {value: 0.1}}}}"
    )
    arguments = ["replay", tmp_path / "bag", "-c", tmp_path / "c.yaml", "-o", tmp_path / "out.csv"]
    status, printed = command(*arguments)
    assert (status, (tmp_path / "out.csv").exists()) == (2, False)
    assert "41 missing transform" in printed
    succeed(*arguments, "--static-tf", 0, 0, 0, math.pi, 0, 0, "base_link", "imu")
    row = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))[-1]
    assert float(row["vyaw"]) == pytest.approx(-0.6)
    assert "'=gyro.vyaw_bias" in row  # not a formula


GAUGE = """
from kf_estimator import Model, core

def tank():
    process = core.LinearProcess(0.0, 1e-4, states=["level"], continuous=True)
    return Model(process, 1.0, 1.0, {"gauge": core.LinearMeasurement(9810.0, 500.0**2)})
"""


@pytest.mark.parametrize("name", ["kf", "ekf", "ekf2", "iekf", "ukf", "srukf", "pf", "grid"])
def test_a_users_model_replays_to_csv_under_every_filter(tmp_path, monkeypatch, name):
    (tmp_path / "gauge_model.py").write_text(GAUGE)
    monkeypatch.syspath_prepend(tmp_path)
    write_bag(
        tmp_path / "bag",
        [(at(t), "/p", PressureReading(at(t), 9810 * 1.5)) for t in times(3, 10)],
        {},
    )
    sensor = "{type: generic, topic: p, fields: [fluid_pressure], measurement: gauge}"
    config = f"model: gauge_model:tank\nsensors: {{p: {sensor}}}"
    replayed(tmp_path / "bag", config, tmp_path, "--set", f"filter={name}", out="out.csv")
    row = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))[-1]
    assert float(row["level"]) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "replay BAG -c CONFIG -o out.tum --set sensors.gps.topic=gps/fx",
            "did you mean /gps/fix?",
        ),
        (
            "replay BAG -c CONFIG -o out.tum --set sensors.gps.topic=imu/data",
            "is a sensor_msgs/msg/Imu",
        ),
        ("replay BAG -c CONFIG -o out.tum --set filter=ekff", "did you mean ekf?"),
        ("replay BAG -c CONFIG -o out.tum --set filter", "write KEY=VALUE"),
        ("replay BAG -c CONFIG -o out.tum --set filter=pf --smooth", "pf cannot smooth"),
        ("replay BAG -c CONFIG -o out.txt", "must end in .tum"),
        ("replay BAG -c CONFIG -o BAG/simulated.mcap", "part of that bag"),
        ("replay BAG -c CONFIG -o BAG/truth.tum --truth BAG/truth.tum", "also an input"),
        ("replay BAG -c CONFIG -o missing/out.tum", "is missing"),
        ("replay nowhere -c CONFIG -o out.tum", "no such bag"),
        ("replay CONFIG -c CONFIG -o out.tum", "no MCAP, sqlite3 or ROS 1 bag"),
        ("tune BAG -c CONFIG -o CONFIG", "also an input"),
        ("init BAG -o c.yaml --topics /imu", "has no topic /imu"),
        ("init BAG -o c.yaml --datum 111 48 0", "not a latitude"),
        ("simulate -o BAG", "name a new folder"),
        ("migrate CONFIG -o native.yaml", "no robot_localization filter"),
    ],
)
def test_a_mistake_exits_2_with_one_message_and_writes_nothing(
    short, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    status, printed = command(
        *arguments.replace("CONFIG", "BAG/config.yaml").replace("BAG", str(short)).split()
    )
    assert (status, printed.count("error:"), list(tmp_path.iterdir())) == (2, 1, [])
    assert message in printed


def test_the_command_line_needs_no_ros(short, tmp_path):
    (tmp_path / "rclpy.py").write_text("raise ImportError('hides the installed package')")
    arguments = ["replay", short, "-c", short / "config.yaml", "-o", "out.tum"]
    subprocess.run([sys.executable, "-m", "kf_estimator", *arguments], cwd=tmp_path, check=True)
    assert (tmp_path / "out.tum").read_bytes() == (short / "reference.tum").read_bytes()


def test_moving_a_twentieth_of_nclts_fixes_far_away_raises_the_error_by_under_15_percent(
    data, tmp_path
):
    folder, generator = data / "recordings" / "nclt_2013_01_10_1hz", np.random.default_rng(0)
    with Bag(folder) as bag:
        topics = ["/wheel/odom", "/imu/data", "/gps/fix"]
        messages = [
            (t, topic, DECODERS[bag.topics[topic].type](raw))
            for topic, t, raw in bag.messages(topics)
        ]
    fixes = [k for k, message in enumerate(messages) if message[1] == "/gps/fix"]
    for k in generator.choice(fixes, len(fixes) // 20, replace=False):
        time, topic, fix = messages[k]
        distance, angle = generator.uniform(50, 500), generator.uniform(0, math.tau)
        place = Datum(fix.latitude, fix.longitude).to_geodetic(
            (distance * math.cos(angle), distance * math.sin(angle), 0)
        )
        messages[k] = time, topic, fix._replace(latitude=place[0], longitude=place[1])
    write_bag(tmp_path / "moved", messages, {"imu_link": Transform(), "gps_link": Transform()})
    errors = []
    for bag in (folder, tmp_path / "moved"):
        replayed(bag, ROOT / "benchmarks/configs/nclt.yaml", tmp_path, "--set", "frequency=5")
        errors.append(tum_error(tmp_path / "out.tum", folder / "truth.tum"))
    assert errors[1] < 1.15 * errors[0]
