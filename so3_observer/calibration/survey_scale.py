"""A surveyed map's scale: which ruler gives it, how well, and what the other rulers say."""

from collections.abc import Sequence
from math import dist

import numpy as np

from ..geometry import so3
from ..models import wheels
from ..summary import Summary
from . import tapes
from .doubts import ANY_SIZE, LIKELY, SIGNIFICANT, SIZE_TOLERANCE
from .fit import Fit
from .least_squares import sigmas
from .tapes import Tape
from .unknowns import SIZE_SIGMA

LEAST_BASELINE = 0.04  # m
MAX_STEREO_SIGMA = 0.002
TAPED_SIZE_TOLERANCE = 0.015  # share; a tape is a better ruler than the IMU


class Scale:
    """Multiply the fit's positions by `factor`.

    With the markers' size as the ruler, `sigma` is the scale's, and is not in the fit's errors.
    """

    def __init__(self, fit: Fit, taped: Sequence[Tape], summary: Summary) -> None:
        """This solves the fit again with the tapes that agree."""
        self._fit, self._summary = fit, summary
        self.factor, self.sigma = 1.0, 0.0
        self.conflict: tuple[str, str] | None = None  # why the scale is in doubt, and what to do
        self.ruler = self.doubt = ""  # the latter asks whether a ruler of the user's is right
        if fit.positions:
            self.ruler = "the external positions"
        elif np.isin(fit.ids, list(fit.task.known)).sum() > 1:
            self.ruler, self.doubt = "the markers that are kept", " Is their map?"
        if taped:
            self._use_tapes(taped)
        if not self.ruler and fit.findings.size:
            self.ruler = "the IMU"
        if not (self.ruler or fit.task.known):
            self._use_stereo()
        if not self.ruler:
            self._use_size()

    def report(self) -> None:
        """Say what the markers' size and the wheels read against the ruler."""
        fit, summary = self._fit, self._summary
        by_size = self.factor * (1.0 + float(fit.state["size"][0, 0]))
        if self.sigma:
            summary.facts["scale"] = f"from the markers' size (sigma {self.sigma:.1%})"
        else:
            size = f"the markers are {by_size - 1.0:+.1%} from their given size"
            summary.facts["scale"] = f"from {self.ruler}, by which {size}"
        if not fit.wheels:
            return
        reads = (1.0 + wheels.overreading(fit.state["stretch.wheel_scale"].mean())) / self.factor
        summary.facts["wheels"] = f"they read {reads - 1.0:+.1%} by {self.ruler}"
        if reads < 0.0:
            summary.facts["wheels"] = f"they count backward, {reads:.2f} times the distance"
        if fit.findings.size:
            summary.facts["wheels"] += f", and {reads * by_size - 1.0:+.1%} by the given size"
        if abs(reads - 1.0) <= SIZE_TOLERANCE:
            return
        if reads < 0.0:
            self.conflict = "the odometry's sign is reversed", "mend the encoders' sign"
            return
        cause = "they slip, or their radius is off"
        if self.sigma:
            cause += ", or else --size is wrong and so is the map. A taped --distance tells which"
        summary.warnings.append(
            f"the wheels and {self.ruler} disagree by {reads - 1.0:+.1%}: {cause}"
        )
        if (
            self.sigma and abs(reads - 1.0) > LIKELY * wheels.SCALE_SIGMA
        ):  # Tyres seldom are so off.
            self.conflict = "the wheels contradict their size", "check --size, or tape a --distance"

    def _size_sigma(self) -> float:
        """Return that of the print, and of an inset too small for the fit to be sure of."""
        views = self._fit.corners.views
        shares = 2.0 * self._fit.findings.unsure_insets[views.cameras] / views.sides()
        return float(np.hypot(SIZE_SIGMA, shares.mean()))

    def _use_size(self) -> None:
        self.ruler, self.sigma = "the markers' size", self._size_sigma()
        if not self._fit.task.known:  # The fit lets the size yield a little to the IMU.
            self.factor = 1.0 / (1.0 + float(self._fit.state["size"][0, 0]))

    def _use_tapes(self, taped: Sequence[Tape]) -> None:
        fit, others = self._fit, self.ruler or "the other distances and the markers' size"
        agreeing, outliers, ratio, sigma = tapes.compare(fit, taped, bool(self.ruler))
        if outliers:
            step = "tape it again, centre to centre"
            if self.doubt:
                step += "; if it is right, their map is not, so survey without --extend"
            self.conflict = f"a taped distance disagrees with {others}", step
        self._summary.warnings += [
            f"{tape} is {tape.metres - metres:+.3f} m from the {metres:.3f} m that {others} give; "
            "it is left out"
            for tape, metres in outliers.items()
        ]
        if not agreeing:
            return
        if not self.ruler:
            self.ruler, self.doubt, size_sigma = "the tape", " Is --distance?", self._size_sigma()
            change = ratio * (1.0 + float(fit.state["size"][0, 0])) - 1.0
            limit = max(TAPED_SIZE_TOLERANCE, SIGNIFICANT * sigma, LIKELY * size_sigma)
            fit.findings.size = bool(abs(change) > limit)
            fit.priors["size"].sigma[:] = ANY_SIZE if fit.findings.size else size_sigma
        fit.add(tapes.TapedDistances(agreeing, fit.ids))

    def _use_stereo(self) -> None:
        """The distance between two cameras is a better ruler than a marker, if it is well known."""
        fit = self._fit
        given = [camera.mounting[0] for camera in fit.recording.cameras[:2] if camera.mounting]
        if len(given) < 2 or dist(*given) < LEAST_BASELINE:
            return
        baseline = np.subtract(*fit.state["camera.lever_arm"][:2])
        draws = fit.errors["camera.lever_arm"]
        length = so3.norm(baseline) + 1e-9
        sigma = sigmas((draws[:, 0] - draws[:, 1]) @ baseline) / length**2
        if sigma >= np.hypot(MAX_STEREO_SIGMA, sigmas(fit.errors["size"])[0, 0]):
            return
        if abs((factor := dist(*given) / length) - 1.0) > SIZE_TOLERANCE:
            self._summary.warnings.append(
                f"for the scale, the distance between the cameras gives {factor:.4f} times the "
                "markers' own: is --size right?"
            )
        else:
            self.ruler, self.factor = "the distance between the cameras", factor
