# An underwater vehicle: dead reckoning by a DVL and an IMU's attitude, with the depth.
# `kf-estimator simulate --kind underwater` makes a bag to try it on.
/**:
  ros__parameters:
    model: rigid_body
    process_noise: {velocity: 0.1, angular_velocity: 0.05}
    sensors:
      # It errs by some 2 % of the speed, and has outliers when it loses the bottom.
      dvl: {type: twist, topic: dvl/twist, fields: [vx, vy, vz], noise_growth: 0.02, tail: 5.0}
      imu:
        type: imu
        topic: imu/data
        fields: [roll, pitch, yaw, vroll, vpitch, vyaw]
        estimate: [bias]
      # The surface is at z = 0. For fresh water, set fluid_density: 997.0.
      depth: {type: depth, topic: depth/pressure}
