"""Whatever keeps the node from fusing, it says so in the log and on /diagnostics."""

import time

import pytest
from harness import stamp_of
from helpers import ROOT, SECOND, imu, odometry

from kf_estimator import Transform
from kf_estimator.messages import encoding, names
from kf_estimator.offline import recording

DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"


def test_each_kind_of_silence_is_explained_within_five_seconds(bench):
    """The five seconds are counted in the node's own reports, which come once a second."""
    expected = {
        "absent": "no publisher (/absent)",
        "mistyped": "is nav_msgs/msg/Odometry, not sensor_msgs/msg/Imu",
        "picky": "incompatible QoS",
        "unmounted": "missing transform (base_link -> imu_link; known frames: base_link, laser",
        "unstamped": "zero stamp",
        "ahead": "stamp in the future",
        "frozen": "repeated stamp|too late",
        "simulated": "stamp on another clock",
        "truncated": "malformed message",
    }
    sensors = {
        name: {"type": "imu", "topic": name, "reliable": name == "picky"} for name in expected
    }
    for name in expected.keys() - {"absent"}:
        kind = names.ODOMETRY if name == "mistyped" else names.IMU
        bench.publisher(name, kind, reliable=name != "picky", listeners=0)
    process = bench.start({"sensors": sensors})
    diagnostics = bench.listen("/diagnostics", DIAGNOSTICS)
    bench.send_mounts({"laser": Transform()})
    reading, first = imu(0, rates=(0.0, 0.0, 0.1)), time.time_ns()

    def misbehave():
        now = time.time_ns()
        stamps = {
            "unstamped": 0,
            "ahead": now + 60 * SECOND,
            "frozen": first,
            "simulated": 3617 * SECOND,
            "picky": now,
        }
        for name, stamp in stamps.items():
            bench.send(name, reading._replace(stamp=stamp))
        bench.send_now("unmounted", reading._replace(frame="imu_link"))
        bench.send_now("mistyped", odometry(0))
        bench.publisher("truncated", names.IMU).publish(recording.serialize(reading)[1][:100])

    diagnostics.clear()
    bench.wait(lambda: len(diagnostics) >= 4, misbehave)
    for name, phrases in expected.items():
        status = bench.status(diagnostics, name)
        assert status.level != b"\x00"
        assert any(phrase in status.message for phrase in phrases.split("|")), status.message
        assert any(
            f"{name}: received" in line and phrases.split("|")[0] in line
            for line in process.log.splitlines()
        )
    assert process.log.count("zero stamp:") == 1  # throttled


def test_simulated_time_without_a_clock_is_explained(bench):
    process = bench.start(
        None, "--params-file", ROOT / "config/diff_drive.yaml", "-p", "use_sim_time:=true"
    )
    bench.wait(
        lambda: "no /clock" in process.log, lambda: bench.send_now("wheel/odom", odometry(0)), 10
    )


def test_another_broadcaster_of_our_transform_is_named(bench):
    process = bench.start(None, "--params-file", ROOT / "config/diff_drive.yaml")
    outputs = bench.listen("odometry/filtered")
    bench.wait(lambda: len(outputs) > 90, lambda: bench.send_now("wheel/odom", odometry(0, 1.0)))
    assert "another broadcaster" not in process.log

    def rival():
        for frames in (("odom", "base_link"), ("base_link", "head")):  # a joint, of the same size
            edge = (*frames, Transform(), time.time_ns())
            bench.publisher("/tf", names.TF).publish(encoding.transforms([edge]))

    bench.wait(lambda: "another broadcaster (odom -> base_link)" in process.log, rival, 10)


def test_a_mount_that_comes_on_tf_is_used(bench):
    bench.start({"sensors": {"gyro": {"type": "imu", "topic": "imu"}}})
    outputs = bench.listen("odometry/filtered")
    bench.spin(2.5)  # until the node has stopped listening to a /tf that it did not need

    def both():
        bench.send_now("imu", imu(0, rates=(0.0, 0.0, 0.3), frame="head"))
        edge = ("base_link", "head", Transform(rotation=(1.0, 0.0, 0.0, 0.0)), time.time_ns())
        bench.publisher("/tf", names.TF).publish(encoding.transforms([edge]))

    bench.wait(lambda: len(outputs) > 5, both)
    assert outputs[-1].twist.twist.angular.z == pytest.approx(-0.3, abs=0.01)


def test_a_static_mount_serves_the_reading_right_behind_it(bench):
    bench.start({"sensors": {"gyro": {"type": "imu", "topic": "imu"}}})
    outputs = bench.listen("odometry/filtered")
    bench.publisher("imu", names.IMU)
    bench.publisher("/tf_static", names.TF, latched=True)
    diagnostics = bench.listen("/diagnostics", DIAGNOSTICS)
    bench.wait(lambda: diagnostics)  # by its first report the node has needed no transform

    bench.send_mounts({"head": Transform(rotation=(1.0, 0.0, 0.0, 0.0))})
    bench.send_now("imu", imu(0, rates=(0.0, 0.0, 0.3), frame="head"))
    bench.wait(lambda: outputs, patience=10)
    assert outputs[0].twist.twist.angular.z == pytest.approx(-0.3, abs=0.01)


def test_under_overload_input_is_shed_and_counted_and_outputs_stay_even(bench):
    parameters = {
        "filter": "pf",
        "particles": 5000,
        "frequency": 5,
        "sensors": {"wheels": {"type": "odometry", "topic": "odom"}},
    }
    bench.start(parameters)
    outputs, diagnostics = (
        bench.listen("odometry/filtered"),
        bench.listen("/diagnostics", DIAGNOSTICS),
    )

    def flood():
        for _ in range(20):
            bench.send_now("odom", odometry(0, 1.0))

    bench.wait(lambda: len(outputs) > 40, flood)
    counts = {each.key: each.value for each in bench.status(diagnostics, "wheels").values}
    assert int(counts["dropped: overload"]) > int(counts["fused"]) > 0
    assert stamp_of(outputs[-1]) - stamp_of(outputs[-11]) == 2 * SECOND


@pytest.mark.parametrize(
    ("text", "option", "phrases"),
    [
        (
            "other_name:\n  ros__parameters:\n    sensors: {a: {type: imu, topic: a}}",
            "--params-file",
            ["this node is /estimator", "other_name"],
        ),
        (
            "/**:\n  ros__parameters:\n    sensor: {a: {type: imu}}",
            "--params-file",
            ["keys found: sensor.a.type"],
        ),
        ("/**:\n  ros__parameters:\n    datum: [48, 11.5]", "--params-file", ["config_file"]),
        (
            "/**:\n  ros__parameters:\n    sensors: {a: {type: imu, topic: a}}\n    frequncy: 3",
            "config_file",
            [":4: frequncy", "did you mean frequency?"],
        ),
    ],
)
def test_a_bad_configuration_stops_the_node_with_one_clear_message(
    bench, tmp_path, text, option, phrases
):
    path = tmp_path / "bad.yaml"
    path.write_text(text)
    arguments = (option, path) if option == "--params-file" else ("-p", f"{option}:={path}")
    process = bench.start(None, *arguments, wait=False)
    assert process.child.wait(60) == 2
    assert "Traceback" not in process.log
    assert all(phrase in process.log for phrase in phrases), process.log


def test_the_node_runs_without_the_offline_libraries(bench, tmp_path):
    for module in ("rosbags", "matplotlib", "PIL", "tqdm", "lz4"):
        (tmp_path / f"{module}.py").write_text("raise ImportError('hides the installed package')")
    bench.start(None, "--params-file", ROOT / "config/gnss_robot.yaml")
    outputs = bench.listen("odometry/filtered")
    bench.wait(lambda: outputs, lambda: bench.send_now("wheel/odom", odometry(0, 1.0)))


def test_compiling_is_announced_before_it_starts(bench, tmp_path):
    cache, config = tmp_path / "cache", ROOT / "config/diff_drive.yaml"
    process = bench.start(None, "--params-file", config, wait=False, KF_ESTIMATOR_CACHE=str(cache))
    bench.wait(lambda: cache.exists() and any(cache.iterdir()))
    assert "compiling the filter" in process.log
    process.child.kill()
