# Drafted by `kf-estimator init`; `kf-estimator tune` refines it.
/**:
  ros__parameters:
    filter: ekf
    # Nothing shows it leaving the ground.
    model: planar
    frequency: 30.0
    # It broadcasts map->odom and a smooth odom->base_link.
    world_frame: map
    local_odometry: true
    datum: [48.137, 11.575, 520.0]
    # How briskly it was driven, and some slip.
    process_noise: {velocity: 0.12, angular_velocity: 0.096, position: 0.037}
    sensors:
      # 50 Hz. The twist only: the pose is its integral. Wheels are never quite their nominal size.
      wheels:
        type: odometry
        topic: wheel/odom
        fields: [vx, vyaw]
        estimate: [vx_scale, vyaw_scale]
      # 5 Hz. Without RTK its error wanders, and has outliers.
      gps: {type: gnss, topic: gps/fix, tail: 5.0, estimate: [drift]}
      # 100 Hz. Every gyro has a bias.
      gyro: {type: imu, topic: imu/data, fields: [vyaw], estimate: [bias]}
