"""The tuning values that several parts of the estimator share. The others stand with their source.

What users may set is in `parameters/filter_settings.py`.
"""

from math import pi, radians

# Time.
STEP = 0.095  # s between corrections by the sources that are averaged: 10 Hz, less some jitter
HISTORY = 4.0  # s of IMU samples that are kept; positions at 1 Hz are about this late
SHORT_MEMORY = 2.0  # s over which the present motion is judged: a few strides or wheel turns
LONG_MEMORY = 5.0  # s over which the manner of moving is judged
EVIDENCE_MEMORY = 30.0  # s in which a contradiction fades, so that rare stray ids never add up
TIMEOUT = 1.0  # s without a sample, after which a source no longer aids the estimate
MAX_SAMPLES = 40_000  # in any queue: the history at 10 kHz

# Priors.
UNKNOWN_ANGLE = pi * pi / 3.0  # rad^2; the variance of an angle that could be anything
UNKNOWN_SPEED = 1.5  # m/s on each axis: a walk, or a flight indoors

# Where a linear correction holds.
SMALL_ANGLE = radians(2.0)  # what ordinary motion leaves in smoothed gravity
LARGE_ANGLE = radians(10.0)  # no noise, drift or smoothed motion gives as much
MAX_HEADING_SIGMA = radians(20.0)  # a heading less certain must be found afresh

# Evidence.
GATE_SIGMAS = 4.0  # the length of a two-dimensional innovation at which its test ratio is 1
DECISIVE = 12.0  # chi-square by which one hypothesis must beat another: odds of 400 to 1
RIVAL_MARGIN = 9.0  # chi-square within which two explanations cannot be told apart
CONFIRMATIONS = 2  # samples that must agree with a finding, besides the one that it came from
PATIENCE = 10  # contradicting samples, a STEP apart, to overrule the estimate; glitches are shorter
