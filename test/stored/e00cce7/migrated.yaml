# Migrated from robot_localization; noise is in sigmas. To gain more:
# - odom0: remove `still_below: 0.0`, so that a parked robot does not drift
# - imu0: add `estimate: [bias]`, so that the gyro's bias stops turning the robot
# - run `kf-estimator tune BAG`, which learns the noise and the sensors' delays
ekf_filter_node:
  ros__parameters:
    filter: ekf
    model: planar
    publish_acceleration: false
    process_noise:
      {yaw: 0.2449, vx: 0.1581, vy: 0.1581, vyaw: 0.1414, position: 0.2236, acceleration: 0.1}
    initial_sigma: {yaw: 3.162e-05, position: 3.162e-05, acceleration: 3.162e-05}
    sensors:
      odom0:
        type: odometry
        topic: wheel/odom
        axes: sensor
        fields: [vx, vy, vyaw]
        still_below: 0.0
      imu0: {type: imu, topic: imu/data, axes: sensor, fields: [vyaw]}
