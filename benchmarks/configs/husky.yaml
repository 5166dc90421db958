# For the Husky in the parking lot. Its IMU's yaw is not ENU, so it is left out.
/**:
  ros__parameters:
    model: planar
    datum: [42.375812, -71.1473947, 7.3]
    sensors:
      wheels: {type: odometry, topic: wheel/odom, fields: [vx, vyaw], estimate: [scale]}
      gyro: {type: imu, topic: imu/data, fields: [vyaw], estimate: [bias]}
      gps: {type: gnss, topic: gps/fix, tail: 5.0, estimate: [drift]}
