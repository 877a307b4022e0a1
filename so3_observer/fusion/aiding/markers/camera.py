"""One camera: it gates and weighs its markers by the noise that it measures."""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import compress
from math import inf, sqrt

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ....models.camera import FIRST_CORNER_NOISE
from ....parameters.filter_settings import FilterSettings
from ...filter.records import NOISE_MEMORY, USED, NoiseLevel, SourceRecord
from ...filter.update import Innovation
from ...motion.state import State
from ...tuning import GATE_SIGMAS, HISTORY, LARGE_ANGLE
from .calibration import CameraCalibration
from .predictions import Prediction
from .records import MarkerRecords
from .views import MarkerFrame, MarkerView, as_arrays

FIRST_CENTRE_NOISE = 0.015  # rad, until it is measured: a poor lens and a tape measure
FINE_SHARE = 0.2  # of `sighting_noise`, for markers with corners: a tenth of a common pixel
CORNER_INFLATION = 2.5  # on a corner's variance, since part of its error is in the next image too
NONLINEARITY = 0.3  # of the residual of a marker that has moved, so it is approached in steps
MISSHAPEN = 0.3  # of a marker's apparent size; no noise and no poor print changes its shape so much
OVERHEAD = 0.1  # rad from the vertical, within which a marker's centre shows no heading


class SightingNoise:
    """One camera's noise. `markers` has each marker's record, and is shared by all cameras."""

    def __init__(self, settings: FilterSettings, markers: MarkerRecords) -> None:
        self.markers = markers
        self.centres = NoiseLevel(max(FIRST_CENTRE_NOISE, settings.sighting_noise))
        self.corners = NoiseLevel(max(FIRST_CORNER_NOISE, settings.sighting_noise))
        self.correlated_variance = 0.0  # rad^2 that two images have in common

    @property
    def variance(self) -> float:
        """The noise of a line of sight on each axis, in rad^2."""
        return self.centres.variance

    @property
    def shape_variance(self) -> float:
        return CORNER_INFLATION * self.corners.variance

    def tolerance(self, settings: FilterSettings) -> float:
        """Return the gate in radians for an estimate that is certain."""
        return max(settings.outlier_angle, GATE_SIGMAS * self.variance**0.5)

    def forget(self) -> None:
        self.centres.forget()
        self.corners.forget()


@dataclass
class Comparison:
    """An image against the estimate. The lists have one entry a marker."""

    prediction: Prediction
    innovation: Innovation
    errors: list[float]  # rad
    passed: list[bool]
    ratio: float  # the best marker's error over its gate
    best_variance: float  # rad^2, of the marker that has the full weight in the paper's law

    def __post_init__(self) -> None:
        self.views = self.prediction.frame.views
        # An uncertain estimate lets more pass, but that is no agreement.
        self.fitting = sum(
            ok and error < LARGE_ANGLE for ok, error in zip(self.passed, self.errors)
        )

    def used(self) -> list[MarkerView]:
        return list(compress(self.views, self.passed))

    def excused(self, metres: float) -> list[bool]:
        """Return whether each marker passed, or missed by less than that or its stated sigmas."""
        sigmas, distances = self.prediction.frame.sigmas, self.prediction.distances.tolist()
        return [
            ok or error * distance < max(metres, 3.0 * sigmas.get(view.id, (0.0,))[0])
            for view, ok, error, distance in zip(self.views, self.passed, self.errors, distances)
        ]

    def is_misshapen(self) -> bool:
        """Return whether every marker has quite another size or shape than was predicted."""
        if self.prediction.groups < 2 or any(self.prediction.free):
            return False
        rays = as_arrays(self.views)[1]
        sizes = np.square(rays[:, 1:] - rays[:, :1]).sum(axis=(1, 2))
        squares, explained = self.innovation.squares[1::2], self.innovation.explained[1::2]
        is_unexplained = squares > GATE_SIGMAS * explained
        return bool((is_unexplained & (6.0 * squares > MISSHAPEN**2 * sizes)).all())

    def reject(self) -> None:
        self.passed, self.fitting = [False] * len(self.passed), 0

    def supports(self, state: State) -> bool:
        """Return whether the markers that passed are enough to speak for the estimate.

        A lone centre cannot speak for an estimated position: any place along its ray would fit.
        """
        used = self.used()
        return len(used) > state.placed or any(view.corner_rays for view in used)

    def shows_heading(self) -> bool:
        """Return whether a marker that passed is off the vertical, or has corners."""
        rows = zip(self.views, self.passed, self.prediction.steepness())
        return any(ok and (view.corner_rays or 1.0 - z * z > OVERHEAD**2) for view, ok, z in rows)


class Camera:
    def __init__(self, state: State, first: MarkerFrame, markers: MarkerRecords) -> None:
        self.record = SourceRecord("rad")
        self.noise = SightingNoise(state.settings, markers)
        self.calibration = CameraCalibration(state, first)
        self.times: list[float] = []  # of the recent images that were used
        self._residuals: dict[int, Floats] = {}  # of the last image
        self._correlated = 0.0

    def compare(self, prediction: Prediction, settled: bool, learn: bool) -> Comparison:
        """Gate and weigh each marker by what the estimate's uncertainty and the noise explain."""
        state, noise, groups = prediction.state, self.noise, prediction.groups
        settings, errors = state.settings, prediction.errors.tolist()
        innovation = Innovation(state, measurement := prediction.measurement)
        squares, explained = innovation.squares.tolist(), innovation.explained.tolist()
        least = (settings.sighting_noise * (FINE_SHARE if groups > 1 else 1.0)) ** 2
        turns, shifts = 0.0, 0.0
        if state.placed and not settled:
            turns, shifts = innovation.uncertainty.diagonal()[:6].reshape(2, 3).sum(axis=1).tolist()
        passed, ratios, extras = [], [], []
        rows = zip(
            errors, explained[::groups], prediction.distances.tolist(), prediction.unmodelled
        )
        for error, own, distance, unmodelled in rows:
            # A position's error turns a near marker's direction more than a far one's. And an error
            # of x radians moves a direction by about x^2 / 2 beyond the linear model: counted as
            # noise, that keeps a pose that the markers barely fix from growing certain.
            extra = unmodelled / distance**2 + (0.5 * (turns + shifts / distance**2)) ** 2
            gate = max(settings.outlier_angle, GATE_SIGMAS * sqrt(noise.variance + own + extra))
            passed.append(error < gate or not settings.reject_outliers)
            if passed[-1] and learn:
                noise.centres.learn(0.5 * error * error, own + extra, least)
            ratios.append(error / gate)
            extras.append(extra)
        variances = [inf] * len(squares)
        for index, view in compress(enumerate(prediction.frame.views), passed):
            centre, shape = groups * index, groups * index + 1
            if view.corner_rays and learn:
                noise.corners.learn(squares[shape], explained[shape], least)
            if prediction.usable[index]:
                variances[centre] = noise.variance + extras[index]
                if view.corner_rays:
                    variances[shape] = noise.shape_variance
            if prediction.free[index]:
                for group in range(centre, centre + groups):
                    variances[group] += NONLINEARITY**2 * squares[group]
        measurement.variances[:], measurement.robust = variances, settings.reject_outliers
        # The best marker has the full weight, unless the position is poor.
        best = min(noise.variance + min(extras), GATE_SIGMAS * noise.variance)
        return Comparison(prediction, innovation, errors, passed, min(ratios), best)

    def row_variances(self, prediction: Prediction) -> Array:
        """Return the noise of each row of a measurement, with no marker left out."""
        groups = [
            (self.noise.variance + unmodelled / distance**2, self.noise.shape_variance)
            for unmodelled, distance in zip(prediction.unmodelled, prediction.distances)
        ]
        return np.array(groups)[:, : prediction.groups].repeat(prediction.measurement.rows)

    def interval(self, time: float) -> float:
        """Note an image's time, and return how long it stands for: the time since the last."""
        times = self.times
        index = bisect_left(times, time)
        dt = time - times[index - 1] if index else 0.0
        times.insert(index, time)
        del times[: max(bisect_left(times, time - HISTORY) - 1, 0)]
        return dt

    def note(self, comparison: Comparison) -> None:
        outcome = USED if any(comparison.passed) else "left out: no marker agrees with the estimate"
        residual = sorted(comparison.errors)[len(comparison.errors) // 2]
        self.record.note(comparison.prediction.frame.time, outcome, residual, comparison.ratio)

    def measure_correlated_error(self, comparison: Comparison) -> None:
        """Measure what two images' residuals have in common, for an estimate with no map states."""
        previous, self._residuals, noise = self._residuals, {}, self.noise
        innovation = comparison.innovation
        residuals = innovation.measurement.residual.reshape(len(comparison.views), -1)[:, :3]
        own = innovation.explained[:: comparison.prediction.groups]
        rows = zip(comparison.views, residuals.tolist(), own.tolist())
        for view, residual, explained in compress(rows, comparison.passed):
            self._residuals[view.id] = residual
            if before := previous.get(view.id):
                common = min(0.5 * so3.dot(residual, before), GATE_SIGMAS * noise.variance)
                excess = common - min(explained, noise.variance)
                self._correlated += (excess - self._correlated) / (GATE_SIGMAS * NOISE_MEMORY)
        noise.correlated_variance = max(self._correlated, 0.0)
