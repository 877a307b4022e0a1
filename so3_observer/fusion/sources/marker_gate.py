"""The gate on lines of sight, and what it learns: their noise, and which markers are suspect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...parameters.filter_settings import FilterSettings

GATE_SIGMAS = 4.0
FIRST_NOISE = 0.015  # rad, until it is measured: a poor lens and a tape measure
FIRST_CORNER_NOISE = 0.003  # rad, likewise; corners against their centre owe nothing to the map
FIRST_BLUR = 0.002  # rad of a corner for each rad/s at which it moves, likewise
FINE_SHARE = 0.2  # of `sighting_noise`, for markers with corners: a tenth of a common pixel
FIRST_MEMORY, NOISE_MEMORY = 3.0, 50.0  # samples over which noise is averaged, at first and later
MEMORY_GROWTH = 0.3  # for each sample; under 1, so that the first ones are forgotten
MAX_GROWTH = 16.0  # of the first variance; larger residuals are a wrong estimate, and no noise
MAX_SURPRISE = 9.0  # variances; a wilder sample teaches no more than this
CALM_SHARE, CALM_RUN = 0.15, 10  # so many samples in a row under this share end a disturbance
CALM_MEMORY = 5.0  # samples, to follow the noise down after that
SUSPECT_STRIKES = 5  # rejections in a row while other markers agree
GROSS_ERROR = 0.05  # rad; one such sighting against two witnesses is enough
RESIDUAL_MEMORY = 200  # sightings in a marker's mean square
MAX_MARKERS = 4096


class NoiseLevel:
    """A variance that follows what the residuals show, as far as it is their cause."""

    def __init__(self, first_sigma: float) -> None:
        self._first = self.variance = first_sigma**2
        self._memory = FIRST_MEMORY
        self._calm = 0

    def learn(self, square: float, others: float, least: float) -> None:
        """Take a residual's mean square on one axis, of which `others` has other causes."""
        variance = self.variance if self.variance > least else least
        share, surprise = variance / (variance + others), square / (variance + others)
        if surprise > MAX_SURPRISE:
            surprise = MAX_SURPRISE
        self.variance = variance * (1.0 + (surprise - 1.0) * share / self._memory)
        if not least <= self.variance <= MAX_GROWTH * self._first:
            self.variance = min(max(self.variance, least), MAX_GROWTH * self._first)
        if self._memory < NOISE_MEMORY:
            self._memory = min(self._memory + MEMORY_GROWTH * share, NOISE_MEMORY)
        self._calm = self._calm + 1 if square < CALM_SHARE * variance else 0
        if self._calm >= CALM_RUN and self.variance > least:
            self._memory = min(self._memory, CALM_MEMORY)

    def forget(self) -> None:
        """Measure afresh: what a wrong estimate has taught is void."""
        self.variance, self._memory = self._first, FIRST_MEMORY

    @property
    def for_a_start(self) -> float:
        """The variance to judge a new start by, which owes nothing to a bad estimate."""
        return min(self.variance, self._first)


@dataclass(slots=True)
class MarkerRecord:
    seen: int = 0
    rejected: int = 0
    strikes: int = 0  # up with each rejection while others agree, down with each agreement
    ever_suspect: bool = False
    error: float = 0.0  # rad, at the last rejection
    mean_square: float = 0.0  # rad^2, of its recent errors

    @property
    def suspect(self) -> bool:
        return self.strikes >= SUSPECT_STRIKES


class SightingGate:
    """One camera's noise. `markers` is shared by all cameras."""

    def __init__(self, settings: FilterSettings, markers: dict[int, MarkerRecord]) -> None:
        self.markers = markers
        self.lasting_variance = 0.0
        self.centres = NoiseLevel(max(FIRST_NOISE, settings.sighting_noise))
        self.corners = NoiseLevel(max(FIRST_CORNER_NOISE, settings.sighting_noise))
        self.blur = NoiseLevel(FIRST_BLUR)

    @property
    def variance(self) -> float:
        """The noise of a line of sight on each axis, in rad^2."""
        return self.centres.variance

    def tolerance(self, settings: FilterSettings) -> float:
        """Return the gate in radians for an estimate that is certain."""
        return max(settings.outlier_angle, GATE_SIGMAS * self.variance**0.5)

    def record(
        self,
        views: Sequence[Any],
        errors: list[float],
        passed: list[bool],
        witnesses: int,
        sure: bool,
    ) -> None:
        """Keep the verdicts of a trusted estimate, with which `witnesses` markers agree.

        With no witness the fault may be the mocap's. Then only a marker that has never agreed
        is blamed, and only while other markers make the heading `sure`.
        """
        for view, error, accepted in zip(views, errors, passed):
            record = self.markers.get(view.id)
            if record is None:
                if len(self.markers) >= MAX_MARKERS:
                    continue
                record = self.markers[view.id] = MarkerRecord()
            record.seen += 1
            memory = record.seen if record.seen < RESIDUAL_MEMORY else RESIDUAL_MEMORY
            record.mean_square += (error * error - record.mean_square) / memory
            if accepted:
                if record.strikes:
                    record.strikes = max(record.strikes - 2, 0)
                continue
            record.rejected += 1
            record.error = error
            never_agreed = record.rejected == record.seen
            if never_agreed and witnesses >= 2 and error > GROSS_ERROR:
                record.strikes += SUSPECT_STRIKES
            elif witnesses or (never_agreed and sure):
                record.strikes += 1
            record.strikes = min(record.strikes, 2 * SUSPECT_STRIKES)
            record.ever_suspect |= record.suspect

    def is_suspect(self, marker_id: int) -> bool:
        return marker_id in self.markers and self.markers[marker_id].suspect

    def mostly_agreed(self, marker_id: int) -> bool:
        record = self.markers.get(marker_id)
        return record is not None and 2 * record.rejected < record.seen

    def forget_noise(self) -> None:
        self.centres.forget()
        self.corners.forget()
        self.blur.forget()
