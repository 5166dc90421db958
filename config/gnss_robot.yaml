# An outdoor robot with wheels, a gyro and GNSS. One node gives Nav2 both a smooth
# odom -> base_link and the corrected map -> odom. It needs no compass: the heading is found
# in the first metres of driving.
/**:
  ros__parameters:
    filter: ekf
    model: planar
    frequency: 30.0
    world_frame: map
    local_odometry: true
    # The map's origin is the first fix. For the same map on every run, give it:
    # datum: [48.137, 11.575, 520.0]
    sensors:
      wheels: {type: odometry, topic: wheel/odom, fields: [vx, vyaw], estimate: [scale]}
      gyro: {type: imu, topic: imu/data, fields: [vyaw], estimate: [bias]}
      # Without RTK, a receiver's error wanders for minutes: add `estimate: [drift]`.
      gps: {type: gnss, topic: gps/fix, tail: 5.0}
