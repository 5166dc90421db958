# A car with GNSS and an IMU, and no wheel odometry. It finds its heading in the first seconds of
# driving, forward or in reverse. `kf-estimator simulate --kind car` makes a bag to try it on.
/**:
  ros__parameters:
    model: inertial
    odom_frame: map
    # A car goes where it points. That holds at the rear axle, so put base_link there.
    no_side_slip: 0.1
    process_noise: {orientation: 0.003, velocity: 0.05}
    sensors:
      imu: {type: imu, topic: imu/data}
      # A gps_msgs/GPSFix brings its course and speed too. Without RTK, add `estimate: [drift]`.
      gps: {type: gnss, topic: gps/fix}
