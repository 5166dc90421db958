# For a UWB tag with an IMU, carried by hand. The benchmark adds the anchors as landmarks_file.
/**:
  ros__parameters:
    model: inertial
    odom_frame: map
    process_noise: {orientation: 0.005, velocity: 0.1}
    sensors:
      imu: {type: imu, topic: imu/data}
      ranges: {type: range, topic: ranges, noise: 0.15}
