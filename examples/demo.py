"""Drive a simulated robot at the real node over DDS, and compare the estimate with its sensors.

python examples/demo.py [PLOT.png]
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock

from kf_estimator import Transform
from kf_estimator.config.writing import block_text
from kf_estimator.core.rotations import about_z
from kf_estimator.messages import names
from kf_estimator.offline import recording, simulator
from kf_estimator.ros.inbox import message_class, qos

SCENARIO = simulator.Scenario(duration=60, gps_noise=1.0)
SPEED_UP = 5
SETTLING = 10  # seconds in which the heading is found
SECOND = 10**9


def drive(node, estimator, readings):
    """Publish the readings on a simulated clock; return the estimates as (stamp, x, y)."""
    estimates = []

    def keep(message):
        stamp, position = message.header.stamp, message.pose.pose.position
        estimates.append((stamp.sec * SECOND + stamp.nanosec, position.x, position.y))

    node.create_subscription(Odometry, "odometry/filtered", keep, 1000)
    clock = node.create_publisher(Clock, "/clock", 1)
    mounts = node.create_publisher(message_class(names.TF), "/tf_static", qos(1, latched=True))
    mounts.publish(recording.static_transforms(simulator.MOUNTS))
    messages = [(arrival, name, *recording.serialize(each)) for arrival, name, each in readings]
    publishers = {
        name: node.create_publisher(message_class(kind), simulator.TOPICS[name], 100)
        for name, kind in {message[1:3] for message in messages}
    }
    while not all(each.get_subscription_count() for each in publishers.values()):
        if estimator.poll() is not None:
            sys.exit("the node stopped; its message is above")
        time.sleep(0.1)
    time.sleep(0.3)

    print(f"driving {SCENARIO.duration:g} s at {SPEED_UP} times real time", flush=True)
    start, tick = time.monotonic(), Clock()
    for arrival, name, _, data in messages:
        while (
            wait := start + (arrival - simulator.START) / SECOND / SPEED_UP - time.monotonic()
        ) > 0:
            rclpy.spin_once(node, timeout_sec=wait)
        publishers[name].publish(data)
        tick.clock.sec, tick.clock.nanosec = divmod(arrival, SECOND)
        clock.publish(tick)
        rclpy.spin_once(node, timeout_sec=0)
    return estimates


def run_node(readings):
    os.environ.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(1 + os.getpid() % 100)
    )
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "robot.yaml")
        config.write_text(block_text("/**", {**simulator.configuration(), "use_sim_time": True}))
        command = [sys.executable, "-m", "kf_estimator.ros.main", "estimator_node"]
        estimator = subprocess.Popen([*command, "--ros-args", "--params-file", config])
        rclpy.init(args=[])
        try:
            return drive(rclpy.create_node("simulated_robot"), estimator, readings)
        finally:
            estimator.send_signal(signal.SIGINT)
            estimator.wait()
            rclpy.try_shutdown()


def main(plot_path):
    simulation = simulator.Simulation(SCENARIO, seed=3)
    readings, start = simulation.readings(), Transform(rotation=about_z(SCENARIO.heading))
    tracks = {
        "GNSS alone": [
            (r.stamp, *simulator.DATUM.to_local(*r[1:4])[:2])
            for _, name, r in readings
            if name == "gps"
        ],
        "wheels alone": [
            (r.stamp, *start.apply(r.pose.position)[:2])
            for _, name, r in readings
            if name == "wheels"
        ],
        "estimate": run_node(readings),
    }
    figure, (top, errors) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    top.plot(simulation.x, simulation.y, color="0.8", linewidth=5, label="truth")
    print(f"position error (RMS) after the first {SETTLING} s:")
    for (label, track), style in zip(tracks.items(), ("C0.", "C1--", "C3-"), strict=True):
        indices = np.array([simulation.index(row[0]) for row in track])
        x, y = np.array([row[1:] for row in track]).T
        error, seconds = (
            np.hypot(x - simulation.x[indices], y - simulation.y[indices]),
            indices / 1000,
        )
        print(f"  {label:13} {np.sqrt(np.mean(error[seconds > SETTLING] ** 2)):.2f} m")
        top.plot(x, y, style, markersize=3, linewidth=1.2, label=label)
        errors.plot(seconds, error, style, markersize=3, linewidth=1.2)
    top.set(xlabel="east (m)", ylabel="north (m)", aspect="equal", adjustable="datalim")
    top.legend()
    errors.set(xlabel="time (s)", ylabel="position error (m)", ylim=(0, None))
    plot_path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot_path, dpi=110)
    print(f"saved {plot_path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png"))
