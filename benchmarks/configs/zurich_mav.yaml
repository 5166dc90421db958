# For a drone whose IMU is too slow to carry the motion, so it gives tilt and rates.
/**:
  ros__parameters:
    model: rigid_body
    odom_frame: map
    datum: [47.3843174, 8.5451171, 469.02]
    process_noise: {velocity: 1.0, acceleration: 0.0}
    sensors:
      imu:
        type: imu
        topic: imu/data
        fields: [roll, pitch, vroll, vpitch, vyaw]
        noise: {angular_velocity: 0.05}
      baro: {type: barometer, topic: baro, noise: 0.5}
      gps: {type: gnss, topic: gps/fix, noise: 0.3, gate: 1.0, estimate: [drift]}
