# For a small car with RTK and an IMU at 20 Hz, whose z axis points down.
/**:
  ros__parameters:
    model: inertial
    odom_frame: map
    no_side_slip: 0.2
    process_noise: {orientation: 0.005, velocity: 0.1}
    sensors:
      imu: {type: imu, topic: imu/data, mount: [0.0, 0.0, 0.0, 3.14159, 0.0, 0.0]}
      gps: {type: gnss, topic: fix, mount: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]}
