"""The yardstick: an ordinary rclpy node with the estimator's topics, and no filter."""

import contextlib

import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

rclpy.init()
node, latest = rclpy.create_node("plain"), {}
node.create_subscription(Imu, "imu/data", lambda m: latest.update(imu=m), qos_profile_sensor_data)
node.create_subscription(
    Odometry, "wheel/odom", lambda m: latest.update(odom=m), qos_profile_sensor_data
)
odometry, transforms = (
    node.create_publisher(Odometry, "odometry/filtered", 10),
    node.create_publisher(TFMessage, "/tf", 100),
)


def publish():
    if "odom" in latest:
        message = Odometry(child_frame_id="base_link", twist=latest["odom"].twist)
        message.header.stamp, message.header.frame_id = node.get_clock().now().to_msg(), "odom"
        odometry.publish(message)
        transforms.publish(
            TFMessage(
                transforms=[TransformStamped(header=message.header, child_frame_id="base_link")]
            )
        )


node.create_timer(0.02, publish)
with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    rclpy.spin(node)
