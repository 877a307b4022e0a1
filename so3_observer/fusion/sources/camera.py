"""One camera as a source: it gates and weighs its markers by the noise that it measures."""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import compress
from math import inf, sqrt
from typing import Any

from ...geometry import so3
from ...geometry.so3 import Floats
from ...parameters.filter_settings import FilterSettings
from ..lock.marker_records import MarkerRecords
from ..measurement import USED, NoiseLevel, SourceRecord
from ..state import State
from ..tuning import (
    BLUR_INFLATION,
    CORNER_INFLATION,
    FINE_SHARE,
    FIRST_BLUR,
    FIRST_CENTRE_NOISE,
    FIRST_CORNER_NOISE,
    GATE_SIGMAS,
    HISTORY,
    LARGE_ANGLE,
    LINEAR,
    NOISE_MEMORY,
    OVERHEAD,
    STEP,
)
from ..update import Innovation
from .map_errors import MapErrors
from .rig_calibration import CameraCalibration
from .sightings import Sightings
from .views import MarkerFrame, MarkerView


class SightingNoise:
    """One camera's noise. `markers` has each marker's record, and is shared by all cameras.

    A marker that moves during the exposure looks stretched along its path, and that passes for a
    tilt. So corners have two noises: one at rest, and one for each rad/s at which they move.
    """

    def __init__(self, settings: FilterSettings, markers: MarkerRecords) -> None:
        self.markers = markers
        self.centres = NoiseLevel(max(FIRST_CENTRE_NOISE, settings.sighting_noise))
        self.corners = NoiseLevel(max(FIRST_CORNER_NOISE, settings.sighting_noise))
        self.blur = NoiseLevel(FIRST_BLUR)
        self.correlated_variance = 0.0  # rad^2 that two images have in common
        self._time = -inf
        self._rays: dict[int, Floats] = {}  # of the last image
        self._speed_squared = 0.0  # (rad/s)^2

    @property
    def variance(self) -> float:
        """The noise of a line of sight on each axis, in rad^2."""
        return self.centres.variance

    @property
    def shape_variance(self) -> float:
        blurred = self.blur.variance * self._speed_squared
        return CORNER_INFLATION * self.corners.variance + BLUR_INFLATION * blurred

    def tolerance(self, settings: FilterSettings) -> float:
        """Return the gate in radians for an estimate that is certain."""
        return max(settings.outlier_angle, GATE_SIGMAS * self.variance**0.5)

    def follow_speed(self, frame: MarkerFrame) -> None:
        """Measure it from the markers that the last image had too; with none, it stays."""
        dt, earlier = abs(frame.time - self._time), self._rays
        self._time, self._rays = frame.time, {view.id: view.ray for view in frame.views}
        angles = [so3.angle_between(earlier[n], self._rays[n]) for n in earlier if n in self._rays]
        if angles and 0.0 < dt < 3.0 * STEP:
            self._speed_squared = (sum(angles) / len(angles) / dt) ** 2

    def learn_shape(self, square: float, explained: float, settings: FilterSettings) -> None:
        least = (FINE_SHARE * settings.sighting_noise) ** 2
        speed_squared = self._speed_squared
        unblurred, blurred = explained + self.corners.variance, self.blur.variance * speed_squared
        if speed_squared:
            self.blur.learn(square / speed_squared, unblurred / speed_squared, least)
        self.corners.learn(square, explained + blurred, least)

    def forget(self) -> None:
        for level in (self.centres, self.corners, self.blur):
            level.forget()


@dataclass
class Comparison:
    """An image against the estimate. The lists have one entry a marker."""

    sightings: Sightings
    innovation: Innovation
    errors: list[float]  # rad
    passed: list[bool]
    ratio: float  # the best marker's error over its gate

    def __post_init__(self) -> None:
        self.views = self.sightings.frame.views
        # An uncertain estimate lets more pass, but that is no agreement.
        self.fitting = sum(
            ok and error < LARGE_ANGLE for ok, error in zip(self.passed, self.errors)
        )

    def used(self) -> list[MarkerView]:
        return list(compress(self.views, self.passed))

    def supports(self, state: State) -> bool:
        """Return whether the markers that passed are enough to speak for the estimate.

        A lone centre cannot speak for an estimated position: any place along its ray would fit.
        """
        used = self.used()
        return len(used) > state.placed or any(view.corner_rays for view in used)

    def shows_heading(self) -> bool:
        """Return whether a marker that passed is off the vertical, or has corners."""
        rows = zip(self.views, self.passed, self.sightings.references[:, 2].tolist())
        return any(ok and (view.corner_rays or 1.0 - z * z > OVERHEAD**2) for view, ok, z in rows)


class CameraSource:
    def __init__(
        self, state: State, first: MarkerFrame, markers: MarkerRecords, map_errors: MapErrors
    ) -> None:
        self._state, self._map_errors = state, map_errors
        self.record = SourceRecord("rad")
        self.noise = SightingNoise(state.settings, markers)
        self.calibration = CameraCalibration(state, first)
        self.times: list[float] = []  # of the recent images that were used
        self._residuals: dict[int, Floats] = {}  # of the last image
        self._correlated = 0.0

    def compare(self, frame: MarkerFrame, time: float, settled: bool, learn: bool) -> Comparison:
        """Gate and weigh each marker by what the estimate's uncertainty and the noise explain."""
        state, noise, settings = self._state, self.noise, self._state.settings
        count = len(frame.views)
        blocks: list[Any] = self._map_errors.blocks(frame) if state.placed else [None] * count
        sightings = Sightings(state, frame, time, self.calibration, blocks)
        innovation = Innovation(state, measurement := sightings.measurement)
        errors, explained = sightings.errors.tolist(), innovation.explained.tolist()
        least = (settings.sighting_noise * (FINE_SHARE if sightings.with_corners else 1.0)) ** 2
        turns, shifts = 0.0, 0.0
        if state.placed and not settled:
            turns, shifts = innovation.uncertainty.diagonal()[:6].reshape(2, 3).sum(axis=1).tolist()
        passed, ratios, extras = [], [], []
        # A marker that has no block has its error in the map as noise.
        unmodelled = [
            self._map_errors.variance(view, frame) if state.placed and not block else 0.0
            for view, block in zip(frame.views, blocks)
        ]
        rows = zip(errors, explained, sightings.distances.tolist(), unmodelled)
        for error, own, distance, map_variance in rows:
            # A position's error turns a near marker's direction more than a far one's. And an error
            # of x radians moves a direction by about x^2 / 2 beyond the linear model: counted as
            # noise, that keeps a pose that the markers barely fix from growing certain.
            extra = (frame.position_variance + map_variance) / distance**2
            extra += (0.5 * (turns + shifts / distance**2)) ** 2
            gate = max(settings.outlier_angle, GATE_SIGMAS * sqrt(noise.variance + own + extra))
            passed.append(error < gate or not settings.reject_outliers)
            if passed[-1] and learn:
                noise.centres.learn(0.5 * error * error, own + extra, least)
            ratios.append(error / gate)
            extras.append(extra)
        variances = [noise.variance + extra for extra in extras]
        shapes = zip(sightings.with_corners, innovation.squares[count:].tolist(), explained[count:])
        for index, square, own in shapes:
            if passed[index] and learn:
                noise.learn_shape(square, own, settings)
            variances.append(noise.shape_variance)
        # A marker whose error has no block would be taken as exact.
        counts = [
            ok and (block is not None or not state.placed) for ok, block in zip(passed, blocks)
        ]
        counts += [counts[index] for index in sightings.with_corners]
        measurement.variances[:] = [value if ok else inf for value, ok in zip(variances, counts)]
        measurement.robust = settings.reject_outliers
        # In the paper's law the best marker has the full weight, unless the position is poor.
        best = min(*variances[:count], GATE_SIGMAS * noise.variance)
        measurement.law_scale = settings.marker_weight * best
        if state.placed and max(compress(errors, passed), default=0.0) > LINEAR / 4:
            measurement.linearise = sightings.linearised
            measurement.distance = float(sightings.distances.min())
        return Comparison(sightings, innovation, errors, passed, min(ratios))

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
        self.record.note(comparison.sightings.frame.time, outcome, residual, comparison.ratio)

    def measure_correlated_error(self, comparison: Comparison) -> None:
        """Measure what two images' residuals have in common, for an estimate with no map states."""
        previous, self._residuals, noise = self._residuals, {}, self.noise
        innovation = comparison.innovation
        residuals = innovation.measurement.residual.reshape(-1, 3).tolist()
        rows = zip(comparison.views, residuals, innovation.explained.tolist())
        for view, residual, explained in compress(rows, comparison.passed):
            self._residuals[view.id] = residual
            if before := previous.get(view.id):
                common = min(0.5 * so3.dot(residual, before), GATE_SIGMAS * noise.variance)
                excess = common - min(explained, noise.variance)
                self._correlated += (excess - self._correlated) / (GATE_SIGMAS * NOISE_MEMORY)
        noise.correlated_variance = max(self._correlated, 0.0)
