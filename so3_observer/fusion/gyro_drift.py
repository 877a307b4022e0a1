"""How much worse the gyro is than its settings say, as the markers show it.

What the markers correct over a second is what the gyro got wrong in that second. The filter
expects those corrections to add up to the variance that they take away. A gyro with scale errors
of a few percent needs far more, and would leave the estimate wrong and sure of itself.
"""

from math import exp, inf

import numpy as np

from ..geometry import so3
from .evidence import ATTITUDE, Evidence
from .gains import RICCATI
from .inertial_state import InertialState

WINDOW = 1.0  # s
LEARNING_RATE = 0.3  # of the factor's logarithm, in a window that drifts twice as much as expected
MAX_SURPRISE = 5.0  # variances; a wilder window teaches no more than this
MAX_FACTOR = 100.0  # on the variance
_NO_INFORMATION = 1e-6 * np.eye(6)  # keeps the inverse finite where the markers fix no pose


class GyroDrift:
    """Sets the history's `gyro_noise_factor`, which is never below one."""

    def __init__(self) -> None:
        self._begin(inf)

    def _begin(self, time: float) -> None:
        self._start = time
        self._turn: so3.Floats = so3.ZERO  # rad, the sum of the corrections
        self._expected = 0.0  # rad^2, of that sum
        self._information = np.zeros((6, 6))
        self._images = 0

    def correct(self, state: InertialState, evidence: Evidence) -> None:
        """Correct a trusted state with one image, and learn from the turn that it takes."""
        frame, variance = state.quat_world_gyro, state.covariance[ATTITUDE, ATTITUDE].trace()
        state.correct(evidence, RICCATI)
        if state.time < self._start:
            self._begin(state.time)
        turn = so3.log(so3.multiply(state.quat_world_gyro, so3.inverse(frame)))
        self._turn = so3.add(self._turn, turn)
        self._expected += variance - state.covariance[ATTITUDE, ATTITUDE].trace()
        self._information += evidence.information
        self._images += 1
        if state.time - self._start > WINDOW:
            strapdown = state.strapdown
            factor = strapdown.gyro_noise_factor * exp(LEARNING_RATE * (self._surprise() - 1.0))
            strapdown.gyro_noise_factor = min(max(factor, 1.0), MAX_FACTOR)
            self._begin(state.time)

    def _surprise(self) -> float:
        """Return the corrections' square over what is expected.

        An image's own error at each end of the window is not the gyro's fault. So markers that
        fix the attitude poorly, or fit their map poorly, cannot blame it.
        """
        one_image = np.linalg.inv(self._information / self._images + _NO_INFORMATION)
        allowed = self._expected + 2.0 * one_image[ATTITUDE, ATTITUDE].trace()
        return min(so3.dot(self._turn, self._turn) / allowed, MAX_SURPRISE)
