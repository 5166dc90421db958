# A drone: the IMU carries the motion, and GNSS, a barometer and a magnetometer correct it.
# `kf-estimator simulate --kind drone` makes a bag to try it on.
/**:
  ros__parameters:
    model: inertial
    # With no odometry there is no smooth frame between: it broadcasts map -> base_link.
    odom_frame: map
    frequency: 50.0
    # The IMU's noise densities, with the motors running.
    process_noise: {orientation: 0.001, velocity: 0.03}
    sensors:
      imu: {type: imu, topic: imu/data}
      # Its hard iron and the declination are learnt in flight.
      mag: {type: magnetometer, topic: imu/mag}
      gps: {type: gnss, topic: gps/fix}
      # Its zero is learnt against the GNSS, and may drift with the weather.
      baro: {type: barometer, topic: baro}
