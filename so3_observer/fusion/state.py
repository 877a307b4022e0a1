"""The attitude and the gyro bias with their covariance: how evidence from the past reaches them.

The state stands at the time of the newest measurement. The IMU's history carries it forward to the
present for the output, and back for a measurement that is older still ("Late data" in
docs/theory.md).
"""

from math import inf, pi, radians

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion
from .evidence import ATTITUDE, BIAS, HEADING, Evidence, Moment
from .gains import RICCATI, Gain
from .strapdown import RATE_NOISE, Integrals, Strapdown, between, bias_turn

UNKNOWN_ANGLE = pi * pi / 3.0  # rad^2; the variance of an angle that could be anything
ROUGH_VARIANCE = radians(10.0) ** 2  # of an angle from one sample of gravity, or of the field
VERTICAL_MEMORY = 5.0  # s over which the vertical's place in the IMU's frame is averaged
BIAS_MEMORY = 3.0  # s over which a move of the bias counts as recent
BIAS_DOUBT = 0.3  # of that move's square, added to its variance each second
RUNNING_BIAS = 2.0  # sigmas
LEANING = radians(2.0)  # a vertical that scatters less may be the estimate's own wobble


class AttitudeState:
    """`present` and `present_covariance` are the output, as of the last call of `refresh`."""

    WORLD_PARTS: tuple[slice, ...] = (ATTITUDE,)

    def __init__(
        self, strapdown: Strapdown, quat_world_gyro: Quaternion, covariance: Array
    ) -> None:
        self.strapdown = strapdown
        self.covariance = covariance
        self._identity = np.eye(len(covariance))
        self.quat_world_gyro = quat_world_gyro
        self._mean_down: Floats = so3.ZERO
        self._vertical_age = 0.0
        self._mean_bias = np.array(strapdown.bias)
        self._bias_then = (-inf, strapdown.bias, inf)
        self.time = strapdown.times[-1]
        self._integrals = strapdown.integrals_now()

    def stand_where(self, other: "AttitudeState") -> None:
        """Take over the time and the attitude of a state on the same history."""
        self.time, self._integrals = other.time, other._integrals
        self.quat_world_gyro = other.quat_world_gyro

    def advance(self, time: float) -> None:
        """Move the state forward to `time`, unless it is there already."""
        if time > self.time:
            integrals = self.strapdown.integrals_at(time)
            moment, self.covariance = self._predict(time, integrals)
            self._move(moment, integrals)
            self._limit_heading_variance()

    def at(self, time: float, integrals: Integrals | None = None) -> Moment:
        """Return the estimate at any time of the history.

        A measurement that was smoothed over time gives `integrals` that were smoothed alike.
        """
        if time == self.time and integrals is None:
            quat = so3.multiply(self.quat_world_gyro, self.strapdown.quat_at(time))
            return self._moment_here(Moment(time, self.quat_world_gyro, quat, self._identity, 0.0))
        span = between(self._integrals, integrals or self.strapdown.integrals_at(time))
        return self._moment(time, span)

    def frame_at(self, integrals: Integrals) -> Quaternion:
        """Return R_world_gyro for a vector that was put into the gyro frame at another time."""
        return self._frame_after(between(self._integrals, integrals))

    def refresh(self) -> None:
        """Carry the state to the newest IMU sample."""
        strapdown = self.strapdown
        self.present, self.present_covariance = self._predict(
            strapdown.times[-1], strapdown.integrals_now()
        )
        self.present_frame = self.present.quat_world_gyro

    def refresh_attitude(self) -> None:
        """Carry only `present_frame`, which is R_world_gyro, to the newest IMU sample."""
        self.present_frame = self.frame_at(self.strapdown.integrals_now())

    def correct(self, evidence: Evidence, gain: Gain) -> None:
        """Joseph's form holds for any gain: P <- (I - L S H) P (I - L S H)^T + L S L^T."""
        observation = evidence.moment.transition[evidence.part]
        matrix = gain.matrix(evidence, observation, self.covariance)
        if evidence.moves != "all":
            matrix = self._restricted(matrix, evidence.moves)
        response = matrix.dot(evidence.information)
        remaining = self._identity - response.dot(observation)
        noise = response.dot(matrix.T)
        if gain is not RICCATI and evidence.noise_share < 1.0:
            # A gain that owes nothing to the covariance needs no margin in it.
            noise *= evidence.noise_share
        self.covariance = remaining.dot(self.covariance).dot(remaining.T) + noise
        self._remove(matrix.dot(evidence.gradient).tolist())

    def follow_vertical(self, dt: float) -> None:
        """Average where down is in the IMU's frame."""
        self._vertical_age = min(self._vertical_age + dt, VERTICAL_MEMORY)
        share = min(dt / self._vertical_age, 1.0)
        change = so3.subtract(self._down(), self._mean_down)
        self._mean_down = so3.add(self._mean_down, so3.scaled(change, share))

    def doubt_moving_bias(self, dt: float) -> None:
        """Widen the variance of the bias about the vertical, by how far it has lately moved.

        Gravity shows that bias only weakly, and the filter was linearised about the old value. Left
        alone, it would grow certain long before it has arrived.
        """
        change = np.subtract(self.strapdown.bias, self._mean_bias)
        down = np.array(self._mean_down)
        self._mean_bias = self._mean_bias + change * min(dt / BIAS_MEMORY, 1.0)
        self.covariance[BIAS, BIAS] += np.outer(down, down) * (
            change.dot(down) ** 2 * BIAS_DOUBT * dt
        )

    def doubt_running_bias(self) -> None:
        """If the bias has moved further in a second than its variance allows, it has far to go."""
        time, bias, variance = self._bias_then
        if self.time - time < 1.0:
            return
        change = np.subtract(self.strapdown.bias, bias)
        if change.dot(change) > RUNNING_BIAS**2 * variance:
            self.covariance[BIAS, BIAS] += RUNNING_BIAS**2 * np.outer(change, change)
            # In that second it has also turned the attitude, which would make the bias overshoot.
            self.widen(ATTITUDE, change.dot(change))
        self._bias_then = (self.time, self.strapdown.bias, self.covariance[BIAS, BIAS].trace())

    def turn(self, turn_world: Floats) -> None:
        """Turn the estimate, and leave the gyro frame where it is."""
        self.quat_world_gyro = so3.normalize(so3.multiply(turn_world, self.quat_world_gyro))

    def set_heading(self, change: float, variance: float) -> None:
        """Turn about the vertical to a heading from a new source, which has that variance."""
        self._shrink_heading(1.0)
        turn = so3.exp((0.0, 0.0, change))
        self.turn(turn)
        rotation = self._identity.copy()
        for part in self.WORLD_PARTS:
            rotation[part, part] = so3.matrix(turn)
        direction = self._heading_direction()
        self.covariance = rotation.dot(self.covariance).dot(rotation.T)
        self.covariance += variance * np.outer(direction, direction)

    def forget(self, part: slice, variances: Floats | float) -> None:
        """Give one part of the state new variances, and no ties to the others."""
        self.covariance[part] = self.covariance[:, part] = 0.0
        self.widen(part, variances)

    def widen(self, part: slice, variances: Floats | float) -> None:
        self.covariance[part, part] += np.eye(3) * variances

    def _frame_after(self, span: Integrals) -> Quaternion:
        return so3.turned(self.quat_world_gyro, *bias_turn(span, self.strapdown.bias))

    def _moment_here(self, moment: Moment) -> Moment:
        return moment

    def _moment(self, time: float, span: Integrals) -> Moment:
        """A bias error b turns the estimate by -A b, where A is the integral of R_world_imu."""
        frame = self._frame_after(span)
        xx, xy, xz, yx, yy, yz, zx, zy, zz = span[:9]  # the integral of R_gyro_imu
        transition = self._identity.copy()
        transition[ATTITUDE, BIAS] = [
            (-x * xx - y * yx - z * zx, -x * xy - y * yy - z * zy, -x * xz - y * yz - z * zz)
            for x, y, z in so3.matrix(self.quat_world_gyro)
        ]
        quat = so3.multiply(frame, self.strapdown.quat_at(time))
        return Moment(time, frame, quat, transition, abs(span[RATE_NOISE]))

    def _predict(self, time: float, integrals: Integrals) -> tuple[Moment, Array]:
        """Return the estimate at a later time, and its covariance F P F^T + Q."""
        if time == self.time:
            return self.at(time), self.covariance
        span = between(self._integrals, integrals)
        moment = self._moment(time, span)
        covariance = moment.transition.dot(self.covariance).dot(moment.transition.T)
        self._add_noise(covariance, moment, span)
        return moment, covariance

    def _add_noise(self, covariance: Array, moment: Moment, span: Integrals) -> None:
        walk = self.strapdown.settings.bias_noise**2 * (moment.time - self.time)
        for axis in range(3):
            covariance[axis, axis] += moment.turn_variance
            covariance[3 + axis, 3 + axis] += walk

    def _move(self, moment: Moment, integrals: Integrals) -> None:
        self.time, self._integrals = moment.time, integrals
        self.quat_world_gyro = moment.quat_world_gyro

    def _remove(self, error: list[float]) -> None:
        self.strapdown.set_bias(so3.subtract(self.strapdown.bias, error[BIAS]))
        AttitudeState.turn(self, so3.exp((-error[0], -error[1], -error[2])))

    def _heading_direction(self) -> Array:
        """Return the error that a turn of everything about the vertical makes, for one radian."""
        return self._identity[HEADING]

    def _restricted(self, gain: Array, moves: str) -> Array:
        """Return a gain that moves only the "tilt", or only the "heading".

        Gravity says nothing of the heading, nor of the bias about an axis that stays vertical. A
        linearised filter would still move both, because it takes its own corrections for motion.
        """
        heading = self._heading_direction()[:, None] * gain[HEADING]
        if moves == "heading":
            down = np.array(self._down())
            heading[BIAS] = down[:, None] * down.dot(gain[BIAS])
            return heading
        # Unit vectors that scatter by an angle a have a mean of length 1 - a^2 / 2.
        length = so3.norm(self._mean_down)
        scatter = 2.0 * (1.0 - length)
        hidden = 1.0 - min(max(scatter / LEANING**2 - 1.0, 0.0), 1.0)
        down = np.array(self._mean_down) / (length or 1.0)
        heading[BIAS] = hidden * down[:, None] * down.dot(gain[BIAS])
        return gain - heading

    def _down(self) -> so3.Vector:
        return so3.rotate(so3.inverse(self.present.quat_xyzw), so3.DOWN)

    def _limit_heading_variance(self) -> None:
        variance = self.covariance[HEADING, HEADING]
        if variance > UNKNOWN_ANGLE:
            self._shrink_heading(1.0 - (UNKNOWN_ANGLE / variance) ** 0.5)

    def _shrink_heading(self, share: float) -> None:
        """Take a share of the heading's error out of the covariance, with all that it turns."""
        shrink = self._identity.copy()
        shrink[:, HEADING] -= share * self._heading_direction()
        self.covariance = shrink.dot(self.covariance).dot(shrink.T)
