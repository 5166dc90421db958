# For the BROAD trials: a raw IMU and magnetometer, turned by hand.
/**:
  ros__parameters:
    model: attitude
    sensors:
      imu: {type: imu, topic: imu/data}
      mag: {type: magnetometer, topic: imu/mag}
