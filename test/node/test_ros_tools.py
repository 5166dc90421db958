"""What ROS's own tools, and Nav2, ask of a node."""

import itertools
import math
import time

import pytest
import yaml
from harness import stamp_of
from helpers import SECOND, Peer, at, imu, odometry, pose, quaternion, times
from lifecycle_msgs.msg import Transition
from rcl_interfaces.srv import GetParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from test_node import SIM_TIME, SIMPLE, WHEELS, drive
from test_robot_localization import everything, sensor

from kf_estimator.config.writing import block_text
from kf_estimator.messages import names
from kf_estimator.offline import recording
from kf_estimator.ros.inbox import lost_before, qos

bond = Peer("bond.msg")
EMPTY = "std_srvs/srv/Empty"
AMCL = {"type": "pose", "topic": "amcl_pose"}


def parameters_of(bench, node):
    keys = sorted(bench.call(f"{node}/list_parameters", ListParameters).result.names)
    values = bench.call(f"{node}/get_parameters", GetParameters, names=keys).values
    return dict(zip(keys, map(parameter_value_to_python, values), strict=True))


def dumped(node, values):
    """As `ros2 param dump` writes them: nested at each dot, which fails for a key with a value."""
    tree = {}
    for key, value in values.items():
        *steps, last = key.split(".")
        branch = tree
        for step in steps:
            branch = branch.setdefault(step, {})
        assert last not in branch
        branch[last] = value
    return yaml.dump({node: {"ros__parameters": tree}}, default_flow_style=False)


OURS = {
    "process_noise": 0.2,
    "landmarks_file": "marks.csv",
    "sensors": {
        "wheels": {
            **WHEELS,
            "noise": 0.1,
            "estimate": ["scale"],
            "calibration": {"vx_scale": {"value": 1.1}},
        },
        "radio": {"type": "range", "topic": "radio"},
    },
}
THEIRS = {**sensor("odom0", ["vx", "vyaw"]), "initial_state": [2.0] + [0.0] * 14}


@pytest.mark.parametrize(
    ("executable", "node", "given", "changes"),
    [
        (
            "estimator_node",
            "/estimator",
            OURS,
            {"process_noise.vx": 1, "sensors.wheels.noise.vx": 0.3},
        ),
        ("ekf_node", "/ekf_filter_node", THEIRS, {"sensors.odom0.gate": 0.99}),
        (
            "navsat_transform_node",
            "/navsat_transform_node",
            {"yaw_offset": 1},
            {"magnetic_declination_radians": 0.1},
        ),
    ],
)
def test_a_dump_starts_the_same_node_and_loads_into_it(
    bench, tmp_path, executable, node, given, changes
):
    (tmp_path / "marks.csv").write_text("id,x,y\na,1,2\n")
    first = bench.start(given, executable=executable)
    for key, value in changes.items():
        assert bench.set_parameter(key, value, node).successful
    values = parameters_of(bench, node)
    assert changes.items() <= values.items()
    loaded = [Parameter(key, value=value).to_parameter_msg() for key, value in values.items()]
    results = bench.call(f"{node}/set_parameters", SetParameters, parameters=loaded).results
    assert all(result.successful for result in results)
    first.stop()

    (path := tmp_path / "elsewhere" / "dump.yaml").parent.mkdir()
    path.write_text(dumped(f"/second{node}", values))
    second = bench.start(None, "--params-file", path, "-r", "__ns:=/second", executable=executable)
    assert parameters_of(bench, f"/second{node}") == values
    assert "no such key" not in second.log


def test_an_argument_in_capitals_works_and_a_wrong_one_is_not_blamed_on_the_file(bench, tmp_path):
    (path := tmp_path / "robot.yaml").write_text(block_text("/**", {**SIMPLE, "filter": "ekf"}))
    assert "ready: ukf" in bench.start(None, "-p", f"config_file:={path}", "-p", "filter:=UKF").log
    for source in (["-p", f"config_file:={path}"], ["--params-file", path]):
        process = bench.start(None, *source, "-p", "filter:=ekff", wait=False)
        assert process.child.wait(60) == 2
        assert "error: as an argument, filter" in process.log


def test_readings_from_before_a_reset_are_not_fused_after_it(bench):
    """Neither one that waits in the queue, nor one that is still on its way."""
    bench.start({"frequency": 1, "sensors": {"wheels": WHEELS, "amcl": AMCL}}, *SIM_TIME)
    outputs = bench.listen("odometry/filtered")

    def x_at(seconds):
        bench.send("wheel/odom", odometry(seconds - 0.5))
        bench.be_heard()
        bench.set_clock(at(seconds))
        bench.wait(lambda: outputs and stamp_of(outputs[-1]) == at(seconds))
        return outputs[-1].pose.pose.position.x

    bench.set_clock(at(0))
    for t in (1, 3, 5):
        bench.send("amcl_pose", pose(t - 0.9, (10.0, 0.0, 0.0)))
        assert x_at(t) == pytest.approx(10, abs=0.1)
        bench.send("amcl_pose", pose(t + 0.01, (20.0, 0.0, 0.0)))
        bench.call("reset", EMPTY)
        bench.send("amcl_pose", pose(t - 0.01, (30.0, 0.0, 0.0)))
        assert x_at(t + 1) == pytest.approx(0, abs=1e-6)


def test_set_pose_comes_after_the_readings_before_it_and_before_those_after_it(bench):
    vague = {**AMCL, "noise": 1.0, "gate": 1.0}
    process = bench.start(
        {
            "frequency": 1,
            "process_noise": 0.0,
            "initial_sigma": {"others": 0.0},
            "sensors": {"amcl": vague},
        }
    )
    outputs = bench.listen("odometry/filtered")
    bench.publisher("set_pose", names.POSE_WITH_COVARIANCE)
    bench.wait(lambda: outputs, lambda: bench.send_now("amcl_pose", pose(0)))
    bench.send_now("amcl_pose", pose(0, (-50.0, 0.0, 0.0)))
    bench.send_now("set_pose", pose(0, (10.0, 0.0, 0.0), variance=1.0))
    bench.wait(lambda: "the pose is set" in process.log)
    bench.send_now("amcl_pose", pose(0, (12.0, 0.0, 0.0)))
    sent = time.time_ns()
    bench.wait(lambda: stamp_of(outputs[-1]) > sent + SECOND // 2)
    assert outputs[-1].pose.pose.position.x == pytest.approx(11.0, abs=0.01)  # two equal weights


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_what_silent_sensors_could_tell_keeps_the_files_covariance_in_a_drop_in(bench, name):
    """The limits are those of robot_localization's interface test."""
    bench.start(everything(name), *SIM_TIME, executable=f"{name}_node")
    outputs = bench.listen("odometry/filtered")

    def one_second(start, topic, reading):
        messages = [(at(t), topic, *recording.serialize(reading(t))) for t in times(1, 50, start)]
        bench.play(messages, outputs, round(SECOND / 30))
        last = outputs[-1]
        bench.call("reset", EMPTY)
        bench.spin(0.1)
        outputs.clear()
        return last.pose

    placed = one_second(1, "pose0", lambda t: pose(t, (20.0, 10.0, -40.0), frame="odom"))
    assert (placed.pose.position.x, placed.pose.position.y) == pytest.approx((20, 0), abs=0.1)
    assert placed.covariance[7] < 0.25
    turned = one_second(3, "imu1", lambda t: imu(t, (0.0, 0.0, math.pi / 4)))
    assert 2 * math.asin(turned.pose.orientation.z) == pytest.approx(math.pi / 4, abs=0.1)
    assert turned.covariance[35] < 0.12


def change(bench, transition):
    service = "lifecycle_msgs/srv/ChangeState"
    return bench.call(
        "/estimator/change_state", service, transition=Transition(id=transition)
    ).success


def stays_silent(bench, outputs):
    since = time.time_ns()
    for _ in range(15):
        bench.send_now("wheel/odom", odometry(0, 1.0))
        bench.spin(0.02)
    return not any(stamp_of(each) > since for each in outputs)


def test_a_managed_node_is_silent_unless_it_is_active_whatever_is_asked(bench):
    process = bench.start({**SIMPLE, "lifecycle": True})
    outputs = bench.listen("odometry/filtered")
    invalid = Transition.TRANSITION_DEACTIVATE, Transition.TRANSITION_ACTIVE_SHUTDOWN, 0, 10, 255
    assert not any(change(bench, each) for each in (Transition.TRANSITION_ACTIVATE, *invalid))
    assert change(bench, Transition.TRANSITION_CONFIGURE)
    assert not any(change(bench, each) for each in (Transition.TRANSITION_CONFIGURE, *invalid))
    bench.call("enable", EMPTY)
    assert stays_silent(bench, outputs)
    assert change(bench, Transition.TRANSITION_ACTIVATE)
    drive(bench, outputs, 3)
    assert change(bench, Transition.TRANSITION_DEACTIVATE)
    bench.call("enable", EMPTY)
    assert stays_silent(bench, outputs)
    bench.wait(lambda: "paused (until activated)" in process.log)
    assert "enabled: true" not in process.log
    assert change(bench, Transition.TRANSITION_INACTIVE_SHUTDOWN)
    assert not change(bench, Transition.TRANSITION_CONFIGURE)
    assert process.stop() == 0


def test_an_active_node_keeps_a_bond_as_nav2s_manager_expects(bench):
    """bondcpp's rules: the id is the node's name, and `active: false` ends a bond."""
    beats = []
    bench.node.create_subscription(bond.Status, "bond", beats.append, qos(100, reliable=True))
    process = bench.start({**SIMPLE, "lifecycle": True}, *SIM_TIME)
    assert change(bench, Transition.TRANSITION_CONFIGURE)
    assert not beats
    for end in (lambda: change(bench, Transition.TRANSITION_DEACTIVATE), process.stop):
        count = len(beats)
        assert change(bench, Transition.TRANSITION_ACTIVATE)
        bench.wait(lambda count=count: len(beats) > count + 5)
        end()
        bench.wait(lambda: not beats[-1].active)
    runs = [key for key, _ in itertools.groupby((b.id, b.instance_id, b.active) for b in beats)]
    assert [(name, is_alive) for name, _, is_alive in runs] == [
        ("estimator", True),
        ("estimator", False),
    ] * 2
    assert runs[0][1] == runs[1][1] != runs[2][1]


@pytest.mark.parametrize("topic", ["amcl_pose", "initialpose"])
def test_a_pose_that_was_latched_long_ago_arrives_even_if_the_node_is_activated_later(bench, topic):
    bench.publisher(topic, names.POSE_WITH_COVARIANCE, latched=True, listeners=0)
    bench.send(topic, pose(0, (12.0, -5.0, 0.0), quaternion(yaw=1.0), frame="odom"))
    bench.start({"lifecycle": True, "sensors": {"wheels": WHEELS, "amcl": AMCL}})
    outputs = bench.listen("odometry/filtered")
    assert change(bench, Transition.TRANSITION_CONFIGURE)
    bench.spin(2)
    assert change(bench, Transition.TRANSITION_ACTIVATE)
    bench.wait(
        lambda: outputs and outputs[-1].pose.pose.position.y == pytest.approx(-5, abs=0.01),
        lambda: bench.send_now("wheel/odom", odometry(0)),
    )


def test_a_latching_publishers_new_poses_are_fused_once(bench):
    bench.start({"sensors": {"amcl": AMCL}})
    diagnostics = bench.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    bench.publisher("amcl_pose", names.POSE_WITH_COVARIANCE, latched=True, listeners=2)
    for _ in range(3):
        bench.send_now("amcl_pose", pose(0))
        bench.spin(0.4)
    count = len(diagnostics)
    bench.wait(lambda: len(diagnostics) > count + 1)
    counts = {each.key: each.value for each in bench.status(diagnostics, "amcl").values}
    assert (counts["received"], counts["fused"]) == ("3", "3")


def test_the_path_holds_the_recent_track(bench):
    bench.start({**SIMPLE, "path_duration": 1.0})
    outputs, paths = bench.listen("odometry/filtered"), bench.listen("odometry/path", names.PATH)
    drive(bench, outputs, 75)
    path, by_stamp = paths[-2], {stamp_of(each): each.pose.pose for each in outputs}
    assert path.header.frame_id == path.poses[-1].header.frame_id == "odom"
    assert 0.5 * SECOND < stamp_of(path.poses[-1]) - stamp_of(path.poses[0]) <= SECOND
    assert all(each.pose == by_stamp[stamp_of(each)] for each in path.poses)


def test_the_stamp_clock_gives_simulated_time_to_a_bag_without_one(bench):
    bench.start(SIMPLE, *SIM_TIME)
    options = "-p", "topic:=wheel/odom", "-p", f"type:={names.ODOMETRY}"
    bench.start(None, *options, executable="stamp_clock", wait=False)
    outputs, steps = bench.listen("odometry/filtered"), itertools.count()
    bench.publisher("wheel/odom", names.ODOMETRY, listeners=2)
    bench.wait(
        lambda: len(outputs) > 30, lambda: bench.send("wheel/odom", odometry(next(steps) / 50, 1.0))
    )
    assert at(0) < stamp_of(outputs[-1]) < at(next(steps) / 50)
    assert outputs[-1].twist.twist.linear.x == pytest.approx(1.0, abs=0.01)


def test_a_full_queue_is_counted_by_sequence_numbers_or_else_suspected():
    assert lost_before(200, 1000, 1250) == 50
    assert [lost_before(200, None, none) for none in (None, 0, 2**64 - 1)] == [None] * 3
    assert lost_before(1, None, None) == 0
