"""One camera's markers as a source, for either filter.

A marker gives the direction of its centre and, if it has corners, its *shape*: each corner's
residual less the mean of the four. What the corners' errors have in common (the map, the camera's
position, the lens) drops out of the shape, so the two have a noise each and are independent.
"""

from bisect import bisect_left
from math import radians, sqrt

from ...geometry import so3
from ...geometry.so3 import Floats
from ...parameters.filter_settings import FilterSettings
from ..evidence import USED, Evidence, SourceRecord
from .comparison import Comparison
from .marker_gate import FINE_SHARE, GATE_SIGMAS, MarkerRecord, SightingGate
from .marker_shapes import ShapeWeights
from .marker_size import ApparentSize

MAX_FITTING_ERROR = radians(10.0)  # an uncertain estimate lets more pass, but that is no agreement
KEPT_TIMES = 64
PERSISTENCE_MEMORY = 300  # sightings
POOR_POSITION = 4.0  # times the sightings' own variance
DILUTION = 9.0  # of an error's variance in the attitude, when the position must be found as well
# An error of x radians moves a direction by about this times x^2 beyond the linear model. Counted
# as noise, it keeps a pose that the markers barely fix from growing certain by being linearised
# anew.
CURVATURE = 0.5


class MarkerSource:
    def __init__(
        self, record: SourceRecord, settings: FilterSettings, markers: dict[int, MarkerRecord]
    ) -> None:
        self.record = record
        self.gate = SightingGate(settings, markers)
        self.size = ApparentSize()
        self._shapes = ShapeWeights(self.gate)
        self._times: list[float] = []
        self._residuals: dict[int, Floats] = {}  # of the last image
        self._common = 0.0  # rad^2
        self._explained = 0.0  # the part of that which the estimate's own error explains
        self._pairs = 0

    def judge(
        self,
        comparison: Comparison,
        settings: FilterSettings,
        learn: bool = True,
        settled: bool = True,
    ) -> None:
        """Gate and weigh each marker by what the estimate's uncertainty and the noise explain."""
        noise, given = self.gate.centres, comparison.image.position_variance
        least = (settings.sighting_noise * (FINE_SHARE if comparison.with_corners else 1.0)) ** 2
        turn_variance, least_gate = comparison.moment.turn_variance, settings.outlier_angle
        curved = comparison.inertial and not settled
        extras, ratios = [], []
        for error, spread, distance in zip(
            comparison.errors, comparison.spreads, comparison.distances
        ):
            # A position's error turns a near marker's direction more than a far one's.
            extra = given / (distance * distance) + turn_variance
            if curved:
                variances = comparison.uncertainty.diagonal().tolist()
                extra += (CURVATURE * (sum(variances[:3]) + sum(variances[3:]) / distance**2)) ** 2
            others = 0.5 * spread + extra
            gate = max(least_gate, GATE_SIGMAS * sqrt(noise.variance + others))
            passed = error < gate or not settings.reject_outliers
            if passed and learn:
                noise.learn(0.5 * error * error, others, least)
            comparison.passed.append(passed)
            comparison.fitting += passed and error < MAX_FITTING_ERROR
            extras.append(extra)
            ratios.append(error / gate)
        comparison.ratio = min(ratios)
        comparison.centre_weights = [
            passed / (noise.variance + extra) for passed, extra in zip(comparison.passed, extras)
        ]
        if comparison.with_corners:
            self._shapes.judge(comparison, settings, learn)

    def evidence(self, comparison: Comparison, settings: FilterSettings) -> Evidence:
        time, variance = comparison.image.time, self.gate.variance
        # In the paper's law the best marker has the full weight, unless the position is poor.
        best = max(*comparison.centre_weights, 1.0 / (POOR_POSITION * variance))
        return comparison.evidence(settings.marker_weight / best, self.interval(time))

    def note(self, comparison: Comparison) -> None:
        outcome = USED if any(comparison.passed) else "left out: no marker agrees with the estimate"
        residual = sorted(comparison.errors)[len(comparison.errors) // 2]
        self.record.note(comparison.image.time, outcome, residual, comparison.ratio)

    def note_persistence(self, comparison: Comparison) -> None:
        """Measure the part of the residuals that persists: what two images have in common."""
        previous, gate, self._residuals = self._residuals, self.gate, {}
        variance = gate.variance
        rows = zip(
            comparison.image.views, comparison.passed, comparison.residuals, comparison.spreads
        )
        for view, passed, residual, spread in rows:
            if not passed:
                continue
            self._residuals[view.id] = residual
            if before := previous.get(view.id):
                self._pairs += self._pairs < PERSISTENCE_MEMORY
                common = min(0.5 * so3.dot(residual, before), 4.0 * variance)
                self._common += (common - self._common) / self._pairs
                self._explained += (min(0.5 * spread, variance) - self._explained) / self._pairs
        # With an estimated position, even the explained part is a sign of errors that the pose
        # hides. The two are averaged apart, so that this holds from the moment a mocap drops out.
        lasting = DILUTION * self._common if comparison.inertial else self._common - self._explained
        gate.lasting_variance = max(lasting, 0.0)

    def interval(self, time: float) -> float:
        """Note an image's time, and return how long it stands for: the time since the last."""
        times = self._times
        index = bisect_left(times, time)
        dt = time - times[index - 1] if index else 0.0
        times.insert(index, time)
        del times[:-KEPT_TIMES]
        return dt

    def forget_times(self) -> None:
        self._times.clear()
