# For NCLT's 1 Hz recordings, whose messages state no covariances.
/**:
  ros__parameters:
    model: planar
    datum: [42.293227, -83.709657, 0.0]
    process_noise: {position: 0.2}
    sensors:
      wheels: {type: odometry, topic: wheel/odom, fields: [vx], noise: 0.1, estimate: [scale]}
      # The rates are point samples, so aliased; the IMU's yaw is the usable heading.
      imu: {type: imu, topic: imu/data, fields: [yaw], noise: 0.03, estimate: [drift]}
      gps: {type: gnss, topic: gps/fix, noise: 1.5, tail: 5.0, estimate: [drift]}
