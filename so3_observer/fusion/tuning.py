"""Every tuning value of the estimator, with its unit and its reason.

What users may set is in `parameters/filter_settings.py`. A value is here because switching its
mechanism off costs 5% on a group of the benchmark, or brings back a fault that has a test.
"""

from math import pi, radians

# Time.
STEP = 0.095  # s between corrections by the sources that are averaged: 10 Hz, less some jitter
HISTORY = 4.0  # s of IMU samples that are kept; positions at 1 Hz are about this late
SHORT_MEMORY = 2.0  # s over which the present motion is judged: a few strides or wheel turns
LONG_MEMORY = 5.0  # s over which the manner of moving is judged
TIMEOUT = 1.0  # s without a sample, after which a source no longer holds the estimate
MAX_SAMPLES = 40_000  # in any queue: the history at 10 kHz

# The IMU's history.
NODE_STEP = 0.04  # s between stored values of the integrals, which change smoothly
GAP = 0.03  # s; within a shorter step, the mean of its two ends is as good as a measurement
LONG_GAP = 0.15  # s; what is filled in for a longer step says little of the gyro itself
MIN_RATE_WALK = 0.1  # (rad/s)^2 / s; even a rig at rest may be moved during a gap
MIN_FORCE_WALK = 1.0  # (m/s^2)^2 / s, likewise
RATE_TAILS = 4.0  # covariance inflation in a gap, since real motion has heavy tails
FORCE_TAILS = 40.0  # likewise; lost samples also hide most of the vibration
MAX_TRAVEL = 1e7  # m; the force's double integral starts afresh before it loses digits

# Priors.
UNKNOWN_ANGLE = pi * pi / 3.0  # rad^2; the variance of an angle that could be anything
UNKNOWN_SPEED = 1.5  # m/s on each axis: a walk, or a flight indoors
RESTART_BIAS_SIGMA = 0.05  # rad/s; a changed bias may be why the estimate was lost

# Where a linear correction holds.
SMALL_ANGLE = radians(2.0)  # what ordinary motion leaves in smoothed gravity
LARGE_ANGLE = radians(10.0)  # no noise, drift or smoothed motion gives as much
MAX_HEADING_SIGMA = radians(20.0)  # a heading less certain must be found afresh
MAX_POSITION_SIGMA = 3.0  # m; likewise
MAX_SPEED = 300.0  # m/s; nothing that reads markers is as fast, so the estimate has diverged
LINEAR = 0.02  # rad; a correction that moves the directions further is linearised again
MAX_ITERATIONS = 6  # of that; Gauss-Newton has converged by then, or never will

# The update.
GATE_SIGMAS = 4.0  # the length of a two-dimensional innovation at which its test ratio is 1
FIRST_NOISE_MEMORY = 3.0  # samples that a noise's first guess counts for
NOISE_MEMORY = 50.0  # samples over which it is averaged later, which gives its sigma to 10%
NOISE_MEMORY_GROWTH = 0.3  # for each sample; under 1, so that the first ones are forgotten
MAX_NOISE_GROWTH = 16.0  # of the first variance; more is a wrong estimate, and no noise

# The lock.
CONFIRMATIONS = 2  # images that must agree with a start, besides the one that it came from
MIN_SETTLING = 4.0  # s; the bias needs some motion to show on every axis
SETTLED_BIAS_SIGMA = 0.003  # rad/s; what is left is small enough for the constant gains
DISTURBING_GAP_SIGMA = radians(0.1)  # the constant gains would take a larger error for bias
PATIENCE = 10  # contradicting images, a STEP apart, to overrule it; mocap glitches are shorter
SUSPECT_PATIENCE = 200  # the same, if they show only a marker that has been wrong before
EVIDENCE_MEMORY = 30.0  # s in which a contradiction fades, so that rare stray ids never add up
SUSPECT_STRIKES = 5  # rejections in a row, while other markers agree, that make one suspect
MISS_INFLATION = 0.03  # of a near miss's square, so that the second such image passes the gate
MISS_TIME = 0.3  # s in which a velocity error is taken to have caused that miss

# The start.
HEADINGS = 36  # hypotheses all round; a flat marker's two poses are further apart, or both serve
DECISIVE = 12.0  # chi-square by which one hypothesis must beat another: odds of 400 to 1
MAX_RELATIVE_SIGMA = 0.35  # of a first position, over the distance to the markers
MAX_VIEWS = 12  # markers with corners that are used at once; more add time and no certainty

# Cameras.
MAX_CAMERAS = 16  # each has states of its own
MAX_MARKERS = 4096  # whose record is kept
FIRST_CENTRE_NOISE = 0.015  # rad, until it is measured: a poor lens and a tape measure
FIRST_CORNER_NOISE = 0.003  # rad, likewise; corners against their centre owe nothing to the map
FIRST_BLUR = 0.002  # rad of a corner for each rad/s at which it moves, likewise
FINE_SHARE = 0.2  # of `sighting_noise`, for markers with corners: a tenth of a common pixel
CORNER_INFLATION = 2.5  # on a corner's variance, since part of its error is in the next image too
BLUR_INFLATION = 5.0  # the same for blur, which lasts as long as the motion does
OVERHEAD = 0.1  # rad from the vertical, within which a marker's centre shows no heading

# Gravity.
PLAIN_TIME_CONSTANT = 0.6  # s; three such lags remove most of a hand's or a drone's accelerations
MIN_TIME_CONSTANT = 0.06  # s; about the step of the references, so that vibration is still removed
SMOOTHED_NOISE = 0.002  # rad: what the smoothing may leave of the positions' noise
MAX_REFERENCE_STEP = 0.22  # s; slower positions miss too much of the motion
FILLED_AGE = 6.0  # time constants after which three lags have forgotten their start
MAX_LENGTH_RATIO = 2.0  # between gravity as measured and its reference; more is a wrong unit
MIN_PUSH = radians(8.0)  # a smaller sideways acceleration lengthens gravity by too little to tell
MAX_PUSH_TIME = 60.0  # s for which a steady acceleration keeps gravity out
SPEED_CORRELATION_TIME = 0.6  # s; of the velocity about its mean, in a hand or on a drone
MIN_SPEED_NOISE = 1e-3  # (m/s)^2 s; a rig at rest may start to move
FIRST_SPEED_VARIANCE = 0.3  # (m/s)^2, until it is measured: a hand that waves
MIN_ACCELERATION = 0.1  # m/s^2; a rig at rest may start to accelerate

# Rest.
REST_TIME = 1.5  # s of stillness that make one measurement of the bias, as in VQF
MAX_REST_RATE = 0.01  # rad/s of change; a hand cannot hold so still
MAX_REST_FORCE = 0.02  # g, likewise
MIN_REST_SIGMA = 3e-4  # rad/s; the Earth turns at a quarter of this
MAX_VERTICAL_BIAS = radians(2.0)  # a second, as in VQF: a faster steady rate is taken for a turn

# The magnetometer.
STRENGTH_GATE = 0.1  # share by which a disturbed field differs from the known one, as in VQF
FIELD_MEMORY = 20.0  # s over which the known field follows, and in which a new one replaces it
DISTURBANCE_TIME = 10.0  # s for which a disturbance below the gates is taken to last
FIELD_SIGMA = radians(1.5)  # of a magnetic heading indoors, however long it is averaged

# External positions.
MIN_POSITION_SIGMA = 0.003  # m; lever arms and clocks are seldom better

# Odometry.
WHEEL_SCALE_SIGMA = 0.05  # tyre pressure, load and a nominal radius
WHEEL_SCALE_WALK = 1e-3  # 1/sqrt(s); the floor and the load change
BASE_SIGMA = 0.03  # rad between the wheels' axes and the base frame that TF gives the IMU
PIVOT_SIGMA = 0.3  # m from the base frame to where it turns about, such as a car's rear axle
FIRST_SLIP = 0.05  # of the speed, until it is measured: a skid-steer base
MIN_SLIP = 0.01  # of the speed: a differential drive on a hard floor
SLIP_ARM = 0.5  # m; turning at 1 rad/s slips like driving at this speed
SLIP_INFLATION = 3.0  # on its variance, since a slip lasts for several steps
CREEP_SPEED = 0.1  # m/s; below it, encoder steps and play outweigh the slip
STANDSTILL = 0.002  # m and rad within which wheels that stand still hold the pose
SLIP_ONSET = 0.2  # s within which a fault of the wheels outgrows their noise; a tilt takes longer
MAX_SLIP_TIME = 15.0  # s for which wheels that steadily disagree stay out; then the IMU is unsure

# Self-calibration: how far a cheap rig is from its description.
MOUNTING_SIGMA = radians(1.5)  # a bracket, and a sensor that is glued behind its lens
LEVER_ARM_SIGMA = 0.01  # m, from a drawing or a ruler
UNKNOWN_LEVER_ARM_SIGMA = 0.3  # m, where none is given
TIME_OFFSET_SIGMA = 0.03  # s; a webcam stamps on arrival, about a frame late
READOUT_SIGMA = 0.02  # s; rolling shutters take 10 to 33 ms
FOCAL_SIGMA = 0.01  # share; a chessboard calibration, or a lens that was refocused
PRINT_SCALE_SIGMA = 0.01  # share; a printer's scale, and ink that bleeds
MOUNTING_TOLERANCE = radians(0.5)  # what well calibrated rigs show: the IMU's own axes are askew
LEVER_ARM_TOLERANCE = 0.05  # m, likewise: an accelerometer's scale passes for a lever arm
SCALE_TOLERANCE = 0.01  # share, likewise, of the focal length and of a marker's size
GIVEN_SHARE = 0.05  # of those priors' sigmas: how far off a value is that was calibrated
GYRO_SCALE_SIGMA = 0.005  # share, of each element of a MEMS gyro's matrix
MIN_EXCITATION = 0.05  # rad/s of changing rate, that it takes to determine any of these
CALIBRATION_TIME = 600.0  # s of such motion, after which they are held; they settle in a minute
MIN_ROW_SPAN = 0.6  # of y / z from the first row to the last, where rows are not given: 33 degrees

# The map.
MARKER_SIGMA = 0.015  # m on each axis, where the map states none: a tape measure
MARKER_SIGMA_SHARE = 0.005  # of the map's extent, if that is less: a printed board
MARKER_TOLERANCE = 0.01  # m; a map that is better than this is the world frame as it stands
MARKER_ANGLE_SIGMA = radians(1.0)  # paper on a wall
