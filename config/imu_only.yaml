# A raw IMU and magnetometer, in place of imu_filter_madgwick. The output is imu/filtered.
# `kf-estimator simulate --kind imu_only` makes a bag to try it on.
/**:
  ros__parameters:
    model: attitude
    frequency: 100.0
    sensors:
      imu: {type: imu, topic: imu/data}
      # Without this the heading counts from the start. For true north, give the declination.
      mag: {type: magnetometer, topic: imu/mag}
