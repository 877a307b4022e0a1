# The paper's observer with nothing added: the gains and weights of its numerical example, each
# accelerometer sample normalised, and each sighting applied when it arrives.
/**:
  ros__parameters:
    gain_mode: constant
    k_r: 2.53
    k_gamma: 1.65
    marker_weight: 1.0
    gravity_weight: 2.0
    compensate_delay: false
    compensate_acceleration: false
    smooth_gravity: false
    fast_start: false
    reject_outliers: false
    reinitialize: false
    # The experiment adds this to the gyro, to show the bias estimate at work.
    # artificial_bias: [0.1, 0.3, -0.2]
