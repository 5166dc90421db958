"""The real node over DDS."""

import math
import time

import numpy as np
import pytest
from harness import stamp_of
from helpers import ROOT, SECOND, at, imu, odometry, pose, quaternion, succeed, twist
from numpy.testing import assert_allclose
from rcl_interfaces.srv import DescribeParameters, GetParameters
from std_msgs.msg import Float64

from kf_estimator import GnssReading, Transform
from kf_estimator.messages import encoding, names
from kf_estimator.offline import recording, simulator
from kf_estimator.offline.bags import Bag

WHEELS = {"type": "odometry", "topic": "wheel/odom", "fields": ["vx", "vyaw"]}
SIMPLE = {"sensors": {"wheels": WHEELS}}
SIM_TIME = ("-p", "use_sim_time:=true")


def drive(bench, outputs, count, topic="wheel/odom", vx=1.0):
    """Publish odometry until so many more outputs have come."""
    goal = len(outputs) + count
    bench.wait(lambda: len(outputs) >= goal, lambda: bench.send_now(topic, odometry(0, vx)))


def compare_with_replay(bench, tmp_path, folder, config, seconds, run=succeed, **options):
    run("replay", folder, "-c", config, "-o", tmp_path / "replay.tum")
    replayed = {
        line.split()[0]: line.split()[1:4]
        for line in (tmp_path / "replay.tum").read_text().splitlines()
    }
    with Bag(folder) as bag:
        messages = [
            (t, topic, bag.topics[topic].type, data) for topic, t, data in bag.messages(bag.topics)
        ]
    bench.start(None, "--params-file", config, *SIM_TIME, **options)
    outputs = bench.listen("odometry/filtered")
    bench.publisher("/tf_static", names.TF, latched=True).publish(
        next(m[3] for m in messages if m[2] == names.TF)
    )
    sensors = [m for m in messages if m[2] != names.TF]
    bench.play(
        [m for m in sensors if m[0] < sensors[0][0] + seconds * SECOND], outputs, round(SECOND / 30)
    )

    assert len(outputs) > 29 * seconds
    for output in outputs:
        stamp, position = output.header.stamp, output.pose.pose.position
        expected = [float(value) for value in replayed[f"{stamp.sec}.{stamp.nanosec:09d}"]]
        assert math.dist([position.x, position.y, position.z], expected) < 0.01
    return outputs


@pytest.mark.slow
def test_a_real_recording_over_dds_gives_the_replays_trajectory(bench, data, tmp_path):
    folder, config = (
        data / "recordings" / "husky_parking_lot",
        ROOT / "benchmarks/configs/husky.yaml",
    )
    last = compare_with_replay(bench, tmp_path, folder, config, 30)[-1].pose.pose.position
    assert math.hypot(last.x, last.y) > 5


def test_the_simulated_bag_over_dds_gives_the_replays_trajectory(bench, simulated, tmp_path):
    compare_with_replay(bench, tmp_path, simulated, simulated / "config.yaml", 8)


@pytest.mark.parametrize(
    "environment", [{}, {"KF_ESTIMATOR_EXECUTOR": "1"}], ids=["drained", "executor"]
)
def test_outputs_are_even_complete_and_agree_and_ctrl_c_is_clean(bench, environment):
    process = bench.start({**SIMPLE, "frequency": 20}, **environment)
    bench.publisher("wheel/odom", names.ODOMETRY, reliable=False)
    outputs, transforms = bench.listen("odometry/filtered"), bench.listen("/tf", names.TF)
    accelerations = bench.listen("accel/filtered", names.ACCELERATION)
    states = bench.listen("estimator/state", names.JOINT_STATE)
    covariances = bench.listen("estimator/covariance", names.JOINT_TRAJECTORY)
    drive(bench, outputs, 30)

    assert np.median(np.diff([stamp_of(each) for each in outputs])) == SECOND // 20
    assert all(stamp_of(each) % (SECOND // 20) == 0 for each in outputs)
    output = outputs[-5]
    state, covariance, acceleration, edge = (
        next(each for each in messages if each.header.stamp == output.header.stamp)
        for messages in (
            states,
            covariances,
            accelerations,
            [tf.transforms[0] for tf in transforms],
        )
    )
    assert (output.header.frame_id, output.child_frame_id) == ("odom", "base_link")
    assert output.twist.twist.linear.x == pytest.approx(1.0, abs=0.01)
    assert acceleration.accel.accel.linear.x == pytest.approx(0.0, abs=0.01)
    assert (edge.header.frame_id, edge.child_frame_id) == ("odom", "base_link")
    assert edge.transform.translation.x == output.pose.pose.position.x == state.position[0] > 0.5
    assert (
        state.name == covariance.joint_names == ["px", "py", "yaw", "vx", "vy", "vyaw", "ax", "ay"]
    )
    assert covariance.points[2].positions[2] == output.pose.covariance[35] > 0
    assert process.stop() == 0
    assert "Traceback" not in process.log


def test_set_pose_initialpose_and_reset(bench):
    process = bench.start(SIMPLE)
    outputs = bench.listen("odometry/filtered")
    drive(bench, outputs, 3, vx=0.0)
    for topic, x in (("set_pose", 5.0), ("initialpose", -7.0)):
        bench.send(topic, pose(0, (x, 2.0, 0.0), quaternion(yaw=1.0), frame="odom"))
        bench.wait(lambda x=x: outputs[-1].pose.pose.position.x == pytest.approx(x, abs=0.01))
        assert outputs[-1].pose.pose.orientation.z == pytest.approx(math.sin(0.5), abs=0.01)
    bench.send("initialpose", pose(0, (99.0, 0.0, 0.0), frame="map"))
    bench.wait(lambda: "initialpose is ignored" in process.log)

    bench.call("reset", "std_srvs/srv/Empty")
    bench.spin(0.3)
    outputs.clear()
    bench.spin(0.3)
    assert not outputs
    drive(bench, outputs, 3, vx=0.0)
    assert outputs[-1].pose.pose.position.x == pytest.approx(0.0, abs=0.01)


def test_map_to_odom_completes_another_nodes_odom_to_base(bench):
    process = bench.start(
        {"world_frame": "map", "sensors": {"amcl": {"type": "pose", "topic": "amcl_pose"}}}
    )
    outputs, transforms = bench.listen("odometry/filtered"), bench.listen("/tf", names.TF)
    located = pose(0, (10.0, 5.0, 0.0), quaternion(yaw=math.pi / 2), frame="map")
    bench.wait(
        lambda: outputs and "no odom transform" in process.log,
        lambda: bench.send_now("amcl_pose", located),
    )

    def both():
        bench.send_now("amcl_pose", located)
        edge = ("odom", "base_link", Transform((2.0, 0.0, 0.0)), time.time_ns())
        bench.publisher("/tf", names.TF, listeners=2).publish(encoding.transforms([edge]))

    edge = bench.wait(
        lambda: [t.transforms[0] for t in transforms if t.transforms[0].child_frame_id == "odom"],
        both,
    )[-1]
    assert edge.header.frame_id == "map"
    assert_allclose(
        [edge.transform.translation.x, edge.transform.translation.y], [10, 3], atol=0.01
    )


def test_one_node_gives_nav2_a_smooth_odom_a_corrected_map_and_a_fix(bench):
    bench.start(
        None,
        "--params-file",
        ROOT / "config/gnss_robot.yaml",
        *SIM_TIME,
        "-p",
        f"datum:={list(simulator.DATUM)}",
    )
    outputs, smooth = bench.listen("odometry/filtered"), bench.listen("odometry/local")
    transforms, fixes = bench.listen("/tf", names.TF), bench.listen("gps/filtered", names.FIX)
    bench.send_mounts(simulator.MOUNTS)
    simulation = simulator.Simulation(simulator.Scenario(duration=12, heading=2.5))
    messages = [
        (t, simulator.TOPICS[name], *recording.serialize(r)) for t, name, r in simulation.readings()
    ]
    bench.play(messages, outputs, round(SECOND / 30))
    bench.spin(0.3)

    steps = np.diff([[o.pose.pose.position.x, o.pose.pose.position.y] for o in smooth], axis=0)
    assert np.linalg.norm(steps, axis=1).max() < 0.1
    assert [(t.header.frame_id, t.child_frame_id) for t in transforms[-1].transforms] == [
        ("map", "odom"),
        ("odom", "base_link"),
    ]
    outer, inner = (
        Transform((t.translation.x, t.translation.y, 0.0), (0.0, 0.0, t.rotation.z, t.rotation.w))
        for t in (each.transform for each in transforms[-1].transforms)
    )
    truth = simulation.pose(simulation.index(stamp_of(outputs[-1]))).translation
    assert math.dist(outer.then(inner).translation, truth) < 0.6
    assert (
        math.dist(
            simulator.DATUM.to_local(fixes[-1].latitude, fixes[-1].longitude, fixes[-1].altitude),
            truth,
        )
        < 0.6
    )


def test_parameters_are_declared_with_descriptions(bench):
    bench.start({**SIMPLE, "frequency": 25})
    keys = ["filter", "frequency", "sensors.wheels.fields", "sensors.wheels.gate"]
    described = bench.call("/estimator/describe_parameters", DescribeParameters, names=keys)
    assert [len(each.description) > 5 for each in described.descriptors] == [True] * 4
    values = bench.call("/estimator/get_parameters", GetParameters, names=keys).values
    assert (values[0].string_value, values[1].double_value) == ("ekf", 25.0)


def test_without_tf2_msgs_the_node_runs_and_says_that_tf_is_off(bench, tmp_path):
    (tmp_path / "tf2_msgs.py").write_text("raise ImportError('hides the installed package')")
    process = bench.start(SIMPLE)
    drive(bench, bench.listen("odometry/filtered"), 3)
    assert "TF is off" in process.log
    assert not bench.node.count_publishers("/tf")


@pytest.mark.slow
def test_the_van_der_pol_node_recovers_the_mass(bench):
    bench.start(None, "--params-file", ROOT / "config/van_der_pol.yaml")
    states = bench.listen("estimator/state", names.JOINT_STATE)
    bench.start(None, "-p", "mass:=2.0", executable="van_der_pol_source", wait=False)
    bench.wait(lambda: len(states) > 20 * 14)
    assert states[-1].name == ["position", "velocity", "mass"]
    assert states[-1].position[2] == pytest.approx(2.0, rel=0.05)


TANK = """
from kf_estimator import Model
from kf_estimator.core import LinearProcess

class Tank(Model):
    def __init__(self):
        process = LinearProcess(-1.0, 1e-6, control=1.0, states=["level"], continuous=True)
        super().__init__(process, mean=0.0, covariance=1.0, inputs=["inflow"])
"""


def test_a_users_model_takes_its_input_from_a_message_without_a_header(bench, tmp_path):
    (tmp_path / "plant.py").write_text(TANK)
    pump = {"type": "generic", "topic": "pump", "fields": ["data"], "inputs": ["inflow"]}
    bench.start({"filter": "kf", "model": "plant:Tank", "sensors": {"pump": pump}})
    states = bench.listen("estimator/state", names.JOINT_STATE)
    publisher = bench.publisher("pump", "std_msgs/msg/Float64")
    bench.wait(lambda: len(states) > 45, lambda: publisher.publish(Float64(data=3.0)))
    elapsed = (stamp_of(states[-1]) - stamp_of(states[0])) / SECOND
    expected = 3 - (3 - states[0].position[0]) * math.exp(-elapsed)
    assert states[-1].position[0] == pytest.approx(expected, abs=1e-3)


def test_publish_on_gives_an_output_for_each_message(bench):
    # With an acceleration, the speed would depend on how long the message took.
    steady = {key: {"acceleration": 0.0} for key in ("process_noise", "initial_sigma")}
    bench.start({**SIMPLE, **steady, "publish_on": "wheels", "frequency": 0.1})
    outputs = bench.listen("odometry/filtered")
    for count in range(1, 6):
        bench.send_now("wheel/odom", odometry(0, vx=count / 10))
        bench.wait(lambda count=count: len(outputs) == count, patience=5)
        assert outputs[-1].twist.twist.linear.x == pytest.approx(count / 10, abs=0.02)


def test_two_robots_in_namespaces_do_not_interfere(bench):
    outputs = {}
    for name in ("left", "right"):
        frames = {"odom_frame": f"{name}/odom", "base_frame": f"{name}/base_link"}
        bench.start({**SIMPLE, **frames}, "-r", f"__ns:=/{name}")
        outputs[name] = bench.listen(f"/{name}/odometry/filtered")
    drive(bench, outputs["left"], 5, "/left/wheel/odom", vx=1.0)
    assert not outputs["right"]
    drive(bench, outputs["right"], 5, "/right/wheel/odom", vx=-1.0)
    bench.call("/right/estimator/reset", "std_srvs/srv/Empty")
    drive(bench, outputs["left"], 45, "/left/wheel/odom", vx=1.0)
    assert outputs["left"][-1].header.frame_id == "left/odom"
    assert outputs["left"][-1].pose.pose.position.x > 1.5
    assert "another broadcaster" not in "".join(process.log for process in bench.processes)


def test_noise_and_switches_change_live_and_the_rest_is_refused_with_the_reason(bench):
    bench.start({"sensors": {"wheels": {**WHEELS, "noise": {"vx": 0.001}}}})
    outputs = bench.listen("odometry/filtered")
    diagnostics = bench.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    drive(bench, outputs, 10)
    assert bench.set_parameter("sensors.wheels.noise.vx", 3).successful
    drive(bench, outputs, 30)
    assert outputs[-1].twist.covariance[0] > 0.1

    for key, value, reason in (
        ("model", "rigid_body", "restart the node"),
        ("sensors.wheels.gate", 7.0, "at most 1"),
        ("sensors.wheels.noise", 1.0, "field by field"),
        ("use_sim_time", True, "restart the node"),
        ("process_noise.velocty", 1.0, "did you mean velocity"),
    ):
        result = bench.set_parameter(key, value)
        assert not result.successful
        assert reason in result.reason

    assert bench.set_parameter("process_noise.angular_velocity", 0.4).successful
    assert bench.set_parameter("sensors.wheels.enabled", False).successful
    drive(bench, outputs, 45, vx=-5.0)
    assert outputs[-1].twist.twist.linear.x == pytest.approx(0, abs=1e-6)
    assert "dropped: disabled" in [each.key for each in bench.status(diagnostics, "wheels").values]
    assert bench.set_parameter("sensors.wheels.enabled", True).successful
    drive(bench, outputs, 30, vx=-5.0)
    assert outputs[-1].twist.twist.linear.x < -2


def test_the_state_file_keeps_datum_and_calibration_and_a_damaged_one_is_set_aside(bench, tmp_path):
    path = tmp_path / "state.json"
    path.write_text('{"format": 1, "datum": [48.1')
    gyro = {"type": "imu", "topic": "imu", "fields": ["vyaw"], "estimate": ["bias"]}
    parameters = {
        "state_file": str(path),
        "sensors": {"wheels": WHEELS, "gyro": gyro, "gps": {"type": "gnss", "topic": "fix"}},
    }
    first = bench.start(parameters)
    assert "cannot be used" in first.log
    assert (tmp_path / "state.json.damaged").read_text().endswith("48.1")
    outputs = bench.listen("odometry/filtered")

    def parked():
        bench.send_now("wheel/odom", odometry(0))
        bench.send_now("imu", imu(0, rates=(0.0, 0.0, 0.03)))
        bench.send_now("fix", GnssReading(0, 48.0, 11.0, 500.0))

    bench.wait(lambda: len(outputs) > 60, parked)
    assert first.stop() == 0

    bench.start(parameters)
    states = bench.listen("estimator/state", names.JOINT_STATE)
    bench.wait(lambda: states, lambda: bench.send_now("fix", GnssReading(0, 48.001, 11.0, 500.0)))
    state = dict(zip(states[-1].name, states[-1].position, strict=True))
    assert state["py"] == pytest.approx(111.2, abs=0.5)  # a thousandth of a degree of latitude
    assert state["gyro.vyaw_bias"] == pytest.approx(0.03, abs=0.002)


def test_a_bag_that_loops_starts_the_estimate_again(bench):
    process = bench.start(SIMPLE, *SIM_TIME)
    outputs = bench.listen("odometry/filtered")
    messages = [
        (at(k / 10), "wheel/odom", *recording.serialize(odometry(k / 10, 1.0))) for k in range(40)
    ]
    ends = []
    for _ in range(2):
        outputs.clear()
        bench.play(messages, outputs, round(SECOND / 30))
        ends.append(outputs[-1].pose.pose.position.x)
    assert ends == pytest.approx([3.9, 3.9], abs=0.05)
    bench.wait(lambda: "clock jumped" in process.log)


@pytest.mark.parametrize("kind", [names.UNSTAMPED_TWIST, names.TWIST])
def test_the_type_of_a_command_is_found_from_its_publisher(bench, kind):
    from geometry_msgs.msg import Twist, TwistStamped

    bench.start(
        {
            "sensors": {
                "gyro": {"type": "imu", "topic": "imu"},
                "drive": {"type": "command", "topic": "cmd_vel"},
            }
        }
    )
    outputs, publisher = bench.listen("odometry/filtered"), bench.publisher("cmd_vel", kind)
    command = Twist()
    command.linear.x = 0.5

    def both():
        now = bench.node.get_clock().now().to_msg()
        stamped = TwistStamped(twist=command)
        stamped.header.stamp = now
        publisher.publish(stamped if kind == names.TWIST else command)
        bench.send_now("imu", imu(0, rates=twist(0).angular))

    bench.wait(lambda: outputs and outputs[-1].twist.twist.linear.x > 0.45, both, patience=20)


def test_a_paused_simulator_and_a_publisher_that_restarts_lose_nothing(bench):
    bench.start({**SIMPLE, "filter": "ukf", "tf_time_offset": 0.1}, *SIM_TIME)
    outputs, transforms = bench.listen("odometry/filtered"), bench.listen("/tf", names.TF)
    messages = [
        (at(k / 10), "wheel/odom", *recording.serialize(odometry(k / 10, 1.0))) for k in range(20)
    ]
    bench.play(messages[:10], outputs, round(SECOND / 30))
    count = len(outputs)
    bench.spin(2)
    assert len(outputs) == count
    bench.restart_publisher("wheel/odom")
    bench.play(messages[10:], outputs, round(SECOND / 30))
    bench.spin(0.2)
    assert outputs[-1].pose.pose.position.x == pytest.approx(1.9, abs=0.04)
    assert stamp_of(transforms[-1].transforms[0]) - stamp_of(outputs[-1]) == SECOND // 10
