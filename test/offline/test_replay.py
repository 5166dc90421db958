"""`replay` on bags of every form. The plain bag's output is the reference."""

import csv
import math
import shutil
import sqlite3
import subprocess
import sys

import mcap.reader
import mcap.writer
import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from helpers import ROOT, SECOND, at, command, imu, odometry, succeed, times, tum_error
from rclpy.serialization import deserialize_message
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from kf_estimator import Datum, PressureReading, Transform
from kf_estimator.messages.decoding import DECODERS
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.outputs import standard_types
from kf_estimator.offline.recording import write_bag
from kf_estimator.ros.inbox import message_class

WHEELS = "sensors: {wheels: {type: odometry, topic: wheel/odom, fields: [vx, vyaw]}}"


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    succeed("simulate", "-o", folder, "--duration", 12)
    succeed("replay", folder, "-c", folder / "config.yaml", "-o", folder / "reference.tum")
    return folder


def replayed(bag, config, folder, *options, out="out.tum"):
    if isinstance(config, str):
        (folder / "config.yaml").write_text(config)
        config = folder / "config.yaml"
    return succeed("replay", bag, "-c", config, "-o", folder / out, *options)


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
    trajectory = read_tum_trajectory_file(short / "reference.tum")
    assert trajectory.check()[0]
    last = {}
    with (tmp_path / "out.mcap").open("rb") as file:
        for schema, channel, message in mcap.reader.make_reader(file).iter_messages():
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


def rewritten(source, folder, plugin, mode=None, retime=lambda time: time, keep=lambda time: True):
    writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[plugin])
    if mode:
        writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with Bag(source) as bag, writer:
        made = {
            name: writer.add_connection(name, topic.type, typestore=standard_types())
            for name, topic in bag.topics.items()
        }
        for name, time, data in bag.messages(bag.topics):
            if keep(time):
                writer.write(made[name], retime(time), data)
    return folder


def as_ros1(source, path):
    store = get_typestore(Stores.ROS1_NOETIC)
    store.register(
        get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
    )
    with Bag(source) as bag, rosbag1.Writer(path) as writer:
        writer.chunk_threshold = 50_000
        made = {
            name: writer.add_connection(name, topic.type, typestore=store)
            for name, topic in bag.topics.items()
        }
        for name, time, data in bag.messages(bag.topics):
            writer.write(
                made[name], time, standard_types().cdr_to_ros1(data, bag.topics[name].type)
            )
    return path


def in_small_chunks(source, path, compression):
    with (source / "simulated.mcap").open("rb") as original, path.open("wb") as file:
        writer, channels = (
            mcap.writer.Writer(
                file, chunk_size=50_000, compression=mcap.writer.CompressionType[compression]
            ),
            {},
        )
        writer.start("ros2")
        for schema, channel, message in mcap.reader.make_reader(original).iter_messages():
            if channel.id not in channels:
                channels[channel.id] = writer.register_channel(
                    channel.topic,
                    "cdr",
                    writer.register_schema(schema.name, schema.encoding, schema.data),
                )
            writer.add_message(
                channels[channel.id], message.log_time, message.data, message.log_time
            )
        writer.finish()
    return path


def split_without_metadata(source, folder):
    folder.mkdir()
    for k in range(13):  # past ten, so that the order of names is not that of numbers
        part = rewritten(
            source,
            folder.with_name(f"part{k}"),
            "SQLITE3",
            keep=lambda time, k=k: (time - at(0)) // SECOND == k,
        )
        shutil.move(next(part.glob("*.db3")), folder / f"run_{k}.db3")
    return folder


def as_foxy(source, folder):
    path = next(rewritten(source, folder, "SQLITE3").glob("*.db3"))
    database = sqlite3.connect(path)
    database.executescript(
        "DROP TABLE schema; DROP TABLE metadata; DROP TABLE message_definitions;"
        " ALTER TABLE topics DROP COLUMN type_description_hash"
    )
    database.close()
    return path


FORMS = {
    "sqlite3": lambda source, to: rewritten(source, to, "SQLITE3"),
    "compressed files": lambda source, to: rewritten(source, to, "SQLITE3", "FILE"),
    "compressed messages": lambda source, to: rewritten(source, to, "SQLITE3", "MESSAGE"),
    "zstd chunks": lambda source, to: in_small_chunks(source, to.with_suffix(".mcap"), "ZSTD"),
    "lz4 chunks": lambda source, to: in_small_chunks(source, to.with_suffix(".mcap"), "LZ4"),
    "plain chunks": lambda source, to: in_small_chunks(source, to.with_suffix(".mcap"), "NONE"),
    "split": split_without_metadata,
    "foxy": as_foxy,
    "ros 1": lambda source, to: as_ros1(source, to.with_suffix(".bag")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_bag_gives_the_same_output(short, tmp_path, form):
    printed = replayed(FORMS[form](short, tmp_path / "bag"), short / "config.yaml", tmp_path)
    assert (tmp_path / "out.tum").read_bytes() == (short / "reference.tum").read_bytes()
    assert "warning" not in printed


@pytest.mark.parametrize(
    "form", ["sqlite3", "compressed files", "zstd chunks", "lz4 chunks", "plain chunks", "ros 1"]
)
def test_a_bag_cut_off_by_a_power_loss_gives_what_is_readable(short, tmp_path, form):
    bag = FORMS[form](short, tmp_path / "bag")
    file = bag if bag.is_file() else next(bag.glob("bag*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    printed = replayed(bag, short / "config.yaml", tmp_path)
    lines, reference = (
        (path).read_text().splitlines() for path in (tmp_path / "out.tum", short / "reference.tum")
    )
    assert "damaged" in printed
    assert len(reference) / 3 < len(lines) < len(reference)
    assert lines[:-1] == reference[: len(lines) - 1]


def test_headers_on_another_clock_than_the_bag_are_followed(short, tmp_path):
    slow_wall = rewritten(
        short, tmp_path / "bag", "MCAP", retime=lambda time: at(10**7) + 2 * (time - at(0))
    )
    assert "follows them" in replayed(slow_wall, short / "config.yaml", tmp_path)
    assert tum_error(tmp_path / "out.tum", short / "truth.tum") < 0.4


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


def test_rosbag2s_own_containers_are_read_whole(data):
    for name in ("split_mcap", "split_sqlite_no_metadata", "empty"):
        with Bag(data / "user_bags" / "rosbag2" / name) as bag:
            stamps = [time for _, time, _ in bag.messages(bag.topics)]
        assert len(stamps) == sum(topic.count for topic in bag.topics.values())
        assert (stamps == sorted(stamps), bool(stamps), bag.warnings) == (True, name != "empty", [])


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
