# A model of your own, here an oscillator whose mass is unknown. The estimate is on ~/state.
/**:
  ros__parameters:
    filter: ukf
    model: kf_estimator.models.van_der_pol:VanDerPol
    model_parameters: {mass: 1.5}
    frequency: 20.0
    sensors:
      encoder:
        type: generic
        topic: joint_states
        fields: ["position[oscillator]"]
        measurement: position
        noise: 0.1
