"""Message types by their ROS names."""

ACCELERATION = "geometry_msgs/msg/AccelWithCovarianceStamped"
CLOCK = "rosgraph_msgs/msg/Clock"
FIX = "sensor_msgs/msg/NavSatFix"
GPS_FIX = "gps_msgs/msg/GPSFix"
IMU = "sensor_msgs/msg/Imu"
JOINT_STATE = "sensor_msgs/msg/JointState"
JOINT_TRAJECTORY = "trajectory_msgs/msg/JointTrajectory"
MAGNETIC_FIELD = "sensor_msgs/msg/MagneticField"
ODOMETRY = "nav_msgs/msg/Odometry"
PATH = "nav_msgs/msg/Path"
POINT = "geometry_msgs/msg/PointStamped"
POSE = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
PRESSURE = "sensor_msgs/msg/FluidPressure"
QUATERNION = "geometry_msgs/msg/QuaternionStamped"
RANGE = "sensor_msgs/msg/Range"
TF = "tf2_msgs/msg/TFMessage"
TWIST = "geometry_msgs/msg/TwistStamped"
TWIST_WITH_COVARIANCE = "geometry_msgs/msg/TwistWithCovarianceStamped"
UNSTAMPED_TWIST = "geometry_msgs/msg/Twist"


def full_type(name: str) -> str:
    """Accept sensor_msgs/Imu for sensor_msgs/msg/Imu."""
    return name.replace("/", "/msg/") if name.count("/") == 1 else name
