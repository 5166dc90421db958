# A tag with an IMU among radio anchors. It finds its place and its height by itself.
# `kf-estimator simulate --kind uwb_tag` makes a bag to try it on.
/**:
  ros__parameters:
    model: inertial
    odom_frame: map
    process_noise: {orientation: 0.003, velocity: 0.05}
    sensors:
      imu: {type: imu, topic: imu/data}
      # Each message's frame_id names its anchor.
      ranges: {type: range, topic: ranges, estimate: [beacon_bias]}
    # Anchors at one height could not tell above from below.
    landmarks:
      a: [-6.0, -5.0, 2.8]
      b: [6.0, -5.0, 0.3]
      c: [6.0, 5.0, 2.8]
      d: [-6.0, 5.0, 0.3]
      e: [0.0, 0.0, 3.0]
