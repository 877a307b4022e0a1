"""The heading while it rests on one marker, whose shape may fit two poses.

A turn of everything about the vertical through that marker changes nothing but its shape. From
afar, a flat marker that is turned to the left looks much like one that is turned to the right,
and face on its shape hardly changes at all. A Kalman filter sees neither, so the likelihood of
that one angle is kept on a grid, until it is narrow or another marker is seen.
"""

from math import cos, exp, inf, radians

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ....models.camera import FIRST_CORNER_NOISE, LASTING_NOISE
from ....models.resection import Prior, fit_headings
from ...motion.propagation import Moment
from ...motion.state import State
from ...tuning import CONFIRMATIONS, DECISIVE, EVIDENCE_MEMORY, GATE_SIGMAS, STEP, UNKNOWN_ANGLE
from .views import MarkerView, as_arrays

SPACING = radians(2.0)  # of the grid
AMBIGUOUS = radians(3.0)  # with a larger sigma beforehand, the filter might take the wrong pose
RESOLVED = radians(1.5)  # with a smaller sigma the likelihood is Gaussian
SWITCH_MARGIN = 4.0  # chi-square by which the best heading must beat the estimate's, to replace it
NEW_VIEWPOINT = 0.2  # of the range; after moving so far, the corners' bias is independent
MAX_EVIDENCE = 3.0 * DECISIVE  # from earlier viewpoints, so that the present one can overrule it
_GRID = np.arange(-np.pi, np.pi, SPACING)


class LoneMarker:
    """`variance` is that of the turn about the marker, which the state's covariance lacks.

    The grid's headings are those of the gyro frame, so the rig may move and turn meanwhile.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.close()

    def close(self) -> None:
        self.view: MarkerView | None = None
        self.variance = 0.0

    def open(self, view: MarkerView, variance: float) -> None:
        """Begin, if the turn about that marker is uncertain by as much as `variance`."""
        if not (view.corner_rays and variance > AMBIGUOUS**2):
            return
        self.view, self._first_frame = view, self._state.attitude.value
        self._past_evidence = np.minimum(_GRID**2 / variance, MAX_EVIDENCE)  # chi-square
        self._viewpoint: Floats = so3.ZERO  # from the marker, gyro frame
        self._squares, self._count = np.zeros(len(_GRID)), 0.0  # sums over its images; rad^2
        self._noise, self._freedom = self._state.settings.sighting_noise**2, 1.0  # rad^2
        self._time, self._drift = -inf, 0.0
        self._votes = np.zeros(len(_GRID))  # recent sightings of other markers that fit a heading

    def turn_variance(self, view: MarkerView) -> float:
        """Return the state's variance of a turn about a marker, were all else known."""
        state = self._state
        if state.heading_variance < AMBIGUOUS**2:
            return state.heading_variance
        turn = self._turn(view)[:6]
        return 1.0 / turn.dot(np.linalg.solve(state.covariance[:6, :6] + 1e-12 * np.eye(6), turn))

    def add_image(self, moment: Moment, view: MarkerView, prior: Prior, lever_arm: Floats) -> None:
        """Add an image of the marker, and turn the estimate to a heading that is plainly better."""
        if not (view.corner_rays and abs(moment.time - self._time) >= STEP):
            return
        camera = so3.add(moment.position, so3.rotate(moment.quat_xyzw, lever_arm))
        sight = so3.subtract(camera, view.point)
        self._discount(moment.time, so3.rotate(so3.inverse(moment.quat_world_gyro), sight))
        # The tilt's error is the same in each image, so its prior counts against their mean.
        mean_variance = self._noise / (self._count + 1.0) + LASTING_NOISE**2
        headings, sigmas = self._headings(moment), (FIRST_CORNER_NOISE, mean_variance**0.5)
        squares = (
            mean_variance * fit_headings(*as_arrays([view]), sigmas, prior, headings, 1e-6).costs
        )
        self._freedom += 3.0  # The range, the roll and the heading take up three of the six.
        self._noise += (squares.min() - 3.0 * self._noise) / self._freedom
        self._squares, self._count = self._squares + squares, self._count + 1.0
        self._follow(headings, self._evidence())
        if self.variance < RESOLVED**2:
            self.hand_over()

    def resolve(self, moment: Moment, view: MarkerView, prior: Prior, lever_arm: Floats) -> bool:
        """Take the heading at which another marker is where it is seen, once that is confirmed.

        Return whether the sighting must wait for that: a false id often fits some heading.
        """
        assert self.view
        state, pivot, headings = self._state, np.array(self.view.point), self._headings(moment)
        x, y, z = so3.add(moment.position, so3.rotate(moment.quat_xyzw, lever_arm)) - pivot
        turned = complex(x, y) * np.exp(1j * headings)
        places = pivot + np.column_stack((turned.real, turned.imag, np.full(len(turned), z)))
        # The grid is as coarse as SPACING, and the gyro may have drifted since the last image.
        variance = state.marginal(state.position).trace() + (SPACING * abs(complex(x, y))) ** 2
        prior = prior._replace(position=places, position_variance=variance)
        sigma = max(state.heading_variance**0.5, SPACING)
        fits = fit_headings(*as_arrays([view]), (FIRST_CORNER_NOISE,) * 2, prior, headings, sigma)
        if not fits.costs.min() < 2.0 * GATE_SIGMAS**2:
            return False
        self._votes += fits.costs < fits.costs.min() + DECISIVE
        if self._votes[fits.costs.argmin()] <= CONFIRMATIONS:
            return True
        self._follow(headings, fits.costs + np.minimum(self._evidence(), DECISIVE))
        self.hand_over()
        return False

    def hand_over(self) -> None:
        """Put the turn's variance into the state's covariance, and close."""
        if self.view:
            self._state.orbit(self.view.point, 0.0, self.variance)
        self.close()

    def add_to(self, covariance: Array) -> None:
        """Add the turn to the covariance of the attitude, position and velocity."""
        if self.view and self._state.placed:
            turn = self._turn(self.view)
            covariance += self.variance * np.outer(turn, turn)
            # It moves the position on an arc, which three sigma along the tangent would miss.
            inward = np.array((turn[4], -turn[3])) * (
                1.0 - cos(min(3.0 * self.variance**0.5, np.pi))
            )
            covariance[3:5, 3:5] += np.outer(inward, inward) / 9.0

    def _turn(self, view: MarkerView) -> Array:
        """Return the errors of the attitude, position and velocity for a turn of one radian."""
        x, y, _ = so3.subtract(self._state.position.value, view.point)
        vx, vy, _ = self._state.velocity.value
        return np.array((0.0, 0.0, 1.0, -y, x, 0.0, -vy, vx, 0.0))

    def _headings(self, moment: Moment) -> Array:
        """Return the grid's headings from the estimate's."""
        turned = so3.yaw(so3.multiply(moment.quat_world_gyro, so3.inverse(self._first_frame)))
        return (_GRID - turned + np.pi) % (2.0 * np.pi) - np.pi

    def _evidence(self) -> Array:
        """Return each heading's chi-square. A viewpoint's images share part of their error."""
        variance = self._noise + self._count * LASTING_NOISE**2
        evidence = self._past_evidence + self._squares / variance
        return evidence - evidence.min()

    def _discount(self, time: float, viewpoint: Floats) -> None:
        """An uncertain bias turns the gyro frame, and so smears the evidence over the headings."""
        state, dt, self._time = self._state, abs(time - self._time), time
        drift = state.marginal(state.bias).diagonal().max() ** 0.5 * dt if self._count else 0.0
        if so3.norm(so3.subtract(viewpoint, self._viewpoint)) > NEW_VIEWPOINT * so3.norm(viewpoint):
            self._past_evidence = np.minimum(self._evidence(), MAX_EVIDENCE)
            self._viewpoint = viewpoint
            self._squares, self._count = np.zeros(len(_GRID)), 0.0
            self._freedom = min(self._freedom, 3.0)  # The corners' noise changes with the range.
        self._votes *= exp(-dt / EVIDENCE_MEMORY)
        kept = exp(-drift / SPACING)
        self._squares, self._count = kept * self._squares, kept * self._count
        cells, self._drift = divmod(min(self._drift + drift, np.pi), SPACING)
        for _ in range(int(cells)):
            self._past_evidence = np.min(
                [np.roll(self._past_evidence, step) for step in (-1, 0, 1)], axis=0
            )

    def _follow(self, headings: Array, evidence: Array) -> None:
        """Turn to a plainly better heading. Set `variance` so that 3 sigma cover all that fit."""
        assert self.view
        evidence, best = evidence - evidence.min(), float(headings[evidence.argmin()])
        if evidence[np.abs(headings).argmin()] > SWITCH_MARGIN:
            self._state.orbit(self.view.point, best)
            headings = (headings - best + np.pi) % (2.0 * np.pi) - np.pi
        reach = float(np.abs(headings[evidence < DECISIVE]).max()) + 0.5 * SPACING
        self.variance = min((reach / 3.0) ** 2, UNKNOWN_ANGLE)
