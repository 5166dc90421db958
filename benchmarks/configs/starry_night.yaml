# For a stereo camera and a twist, carried by hand, with nothing that feels gravity.
/**:
  ros__parameters:
    model: rigid_body
    odom_frame: map
    process_noise: {position: 0.01, velocity: 0.2, angular_velocity: 0.4}
    sensors:
      twist: {type: twist, topic: twist}
      sightings:
        type: landmark
        topic:
          [landmarks/lm_1, landmarks/lm_2, landmarks/lm_3, landmarks/lm_4, landmarks/lm_5,
           landmarks/lm_6, landmarks/lm_7, landmarks/lm_8, landmarks/lm_9, landmarks/lm_10,
           landmarks/lm_11, landmarks/lm_12, landmarks/lm_13, landmarks/lm_14, landmarks/lm_15,
           landmarks/lm_16, landmarks/lm_17, landmarks/lm_18, landmarks/lm_19, landmarks/lm_20]
        noise: {range: 0.01, bearing: 0.02, height: 0.01}
        noise_growth: {range: 0.02, height: 0.02}
        tail: 5.0
