"""How much noisier the gyro is than its settings say, as the markers show it.

What the markers correct over a second is what the gyro got wrong in that second. The filter expects
those corrections to add up to the variance that they take away.
"""

from math import inf

import numpy as np

from ....geometry import so3
from ....models.imu import GYRO_SCALE_SIGMA
from ...filter.records import NoiseLevel
from ...filter.update import Innovation, update
from ...motion.state import State
from ...tuning import EVIDENCE_MEMORY, TIMEOUT


class GyroNoise:
    """Sets the history's `gyro_noise_factor`, which is never below one."""

    def __init__(self) -> None:
        self._level = NoiseLevel(1.0)
        self._begin(inf)

    def _begin(self, time: float) -> None:
        self._start = time
        self._turn: so3.Floats = so3.ZERO  # rad, the sum of the corrections
        self._expected = 0.0  # rad^2, of that sum

    def correct(self, state: State, image: Innovation) -> None:
        """Correct a trusted state with one image, and learn from the turn that it takes."""
        frame, variance = state.attitude.value, state.marginal(state.attitude).trace()
        update(state, image)
        if state.time < self._start:
            self._begin(state.time)
        turn = so3.log(so3.multiply(state.attitude.value, so3.inverse(frame)))
        self._turn = so3.add(self._turn, turn)
        self._expected += variance - state.marginal(state.attitude).trace()
        if state.time - self._start > TIMEOUT:
            # An image's own error at each end of the second is not the gyro's fault. So markers
            # that fix the attitude poorly, or fit their map poorly, cannot blame it.
            pose, measurement = image.jacobian[:, :6], image.measurement
            information = (pose.T / measurement.variances.repeat(measurement.rows)).dot(pose)
            own = np.linalg.inv(information + 1e-6 * np.eye(6))[:3, :3].trace()
            surprise = so3.dot(self._turn, self._turn) / (abs(self._expected) + 2.0 * own)
            self._level.learn(surprise * self._level.variance, 0.0, 1.0)
            state.strapdown.gyro_noise_factor = factor = self._level.variance
            # A gyro that disagrees may well have larger scale errors than were found so far.
            square = GYRO_SCALE_SIGMA**2 + np.square(state.gyro_scale.value).mean()
            state.inflate({state.gyro_scale: (factor - 1.0) * square / EVIDENCE_MEMORY})
            self._begin(state.time)
