"""The least that a Python node with the estimator's topics can cost.

Raw subscriptions are drained in a loop that sleeps to 50 Hz, and ready bytes are published: the
newest odometry as it came, and one transform. Nothing is decoded, and there is no filter.
"""

import contextlib
import time

import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

PERIOD = 0.02


def newest(subscription):
    last = None
    with subscription.handle:
        while taken := subscription.handle.take_message(subscription.msg_type, True):
            last = taken[0]
    return last


rclpy.init()
node, latest = rclpy.create_node("floor"), None
profile = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
imu = node.create_subscription(Imu, "imu/data", print, profile, raw=True)
wheels = node.create_subscription(Odometry, "wheel/odom", print, profile, raw=True)
odometry = node.create_publisher(Odometry, "odometry/filtered", 10)
transforms = node.create_publisher(TFMessage, "/tf", 100)
transform = serialize_message(TFMessage(transforms=[TransformStamped(child_frame_id="base_link")]))

with contextlib.suppress(KeyboardInterrupt):
    while rclpy.ok():
        time.sleep(PERIOD - time.time() % PERIOD)
        newest(imu)
        if latest := newest(wheels) or latest:
            odometry.publish(latest)
            transforms.publish(transform)
