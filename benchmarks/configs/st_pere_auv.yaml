# For an underwater vehicle: a DVL, depth, and an IMU whose orientation is magnetic.
/**:
  ros__parameters:
    model: rigid_body
    process_noise: {position: 0.2, velocity: 0.1, angular_velocity: 0.03}
    sensors:
      dvl: {type: twist, topic: dvl/twist, fields: [vx, vy, vz], noise: 0.1, tail: 4.0}
      depth: {type: depth, topic: depth/pressure, noise: 0.05}
      imu:
        type: imu
        topic: imu/data
        fields: [roll, pitch, yaw, vroll, vpitch, vyaw]
        noise: {orientation: 0.03, angular_velocity: 0.02}
        estimate: [bias]
