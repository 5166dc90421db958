# A differential-drive robot indoors: wheels and a gyro give odom -> base_link.
# Switch off the wheel driver's own broadcast of that transform.
/**:
  ros__parameters:
    filter: ekf
    model: planar
    frequency: 30.0
    sensors:
      # The twist, not the pose: the pose is its integral, and would count twice.
      wheels: {type: odometry, topic: wheel/odom, fields: [vx, vyaw]}
      # Fields are in the robot's axes, however the IMU is mounted. The bias is learnt
      # against the wheels, and fastest whenever the robot stands.
      gyro: {type: imu, topic: imu/data, fields: [vyaw], estimate: [bias]}
