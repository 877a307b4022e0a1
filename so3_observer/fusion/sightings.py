"""The gate on lines of sight, and what it learns: their noise, and which markers are suspect."""

from bisect import bisect_left
from dataclasses import dataclass
from math import asin, dist
from typing import NamedTuple

from ..geometry import so3
from ..geometry.so3 import Floats
from ..parameters.filter_settings import FilterSettings

GATE_SIGMAS = 4.0
FIRST_NOISE = 0.015  # rad, until it is measured
NOISE_MEMORY = 50.0  # sightings
NEAR_MARKER = 4.0  # m; turns the positions' noise into an angle
SUSPECT_STRIKES = 5  # rejections in a row while other markers agree
GROSS_ERROR = 0.05  # rad; one such sighting against two witnesses is enough
MAX_MARKERS = 4096


class Sighting(NamedTuple):
    """One marker in one image."""

    id: int
    reference: Floats  # unit vector from the camera to the marker, world frame
    measured: Floats  # the same as the camera saw it, IMU frame


@dataclass
class MarkerRecord:
    seen: int = 0
    rejected: int = 0
    strikes: int = 0  # up with each rejection while others agree, down with each agreement
    ever_suspect: bool = False
    error: float = 0.0  # rad, at the last rejection

    @property
    def suspect(self) -> bool:
        return self.strikes >= SUSPECT_STRIKES


class SightingGate:
    """Judges sightings against the estimate and its uncertainty."""

    def __init__(self, settings: FilterSettings) -> None:
        self.markers: dict[int, MarkerRecord] = {}
        self.variance = max(FIRST_NOISE, settings.sighting_noise) ** 2  # rad^2 on each axis
        self._memory = 3.0
        self._calm = 0
        self._times: list[float] = []

    def tolerance(self, settings: FilterSettings) -> float:
        """Return the gate in radians for an attitude that is certain."""
        return max(settings.outlier_angle, GATE_SIGMAS * self.variance**0.5)

    def judge(
        self,
        settings: FilterSettings,
        sightings: list[Sighting],
        errors: list[float],
        covariance: Floats,
        position_noise: float,
    ) -> list[bool]:
        """Return which sightings pass, given their error angles, and learn their noise."""
        xx, xy, xz, _, yy, yz, _, _, zz = covariance
        passed = []
        least = max(settings.sighting_noise, position_noise / NEAR_MARKER) ** 2
        variance = max(self.variance, least)
        for (_, (x, y, z), _), error in zip(sightings, errors):
            along = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + (xz * x + yz * y) * z)
            expected = variance + 0.5 * max(xx + yy + zz - along, 0.0)
            surprise = error * error / expected
            passed.append(
                error < settings.outlier_angle
                or surprise < GATE_SIGMAS**2
                or not settings.reject_outliers
            )
            if passed[-1]:
                # Move the noise toward what the errors show, as far as it is their cause.
                share = variance / expected
                variance *= 1.0 + (min(0.5 * surprise, 9.0) - 1.0) * share / self._memory
                self._memory = min(self._memory + 0.3 * share, NOISE_MEMORY)
                # A run of errors far below the noise shows that a disturbance has ended.
                self._calm = self._calm + 1 if surprise * expected < 0.3 * variance else 0
                if self._calm >= 10 and variance > least:
                    self._memory = min(self._memory, 5.0)
        self.variance = min(max(variance, least), 1.0)
        return passed

    def record(
        self,
        sightings: list[Sighting],
        errors: list[float],
        passed: list[bool],
        witnesses: int,
        trusted: bool,
    ) -> None:
        """Keep the verdicts on an image in which `witnesses` markers agree with the estimate.

        With no witness the fault may be the mocap's. Then only a marker that has never agreed
        is blamed, and only while the estimate is `trusted`.
        """
        for sighting, error, accepted in zip(sightings, errors, passed):
            record = self.markers.get(sighting.id)
            if record is None:
                if len(self.markers) >= MAX_MARKERS:
                    continue
                record = self.markers[sighting.id] = MarkerRecord()
            record.seen += 1
            if accepted:
                record.strikes = max(record.strikes - 2, 0)
                continue
            record.rejected += 1
            record.error = error
            never_agreed = record.rejected == record.seen
            if never_agreed and witnesses >= 2 and error > GROSS_ERROR:
                record.strikes += SUSPECT_STRIKES
            elif witnesses or (never_agreed and trusted):
                record.strikes += 1
            record.strikes = min(record.strikes, 2 * SUSPECT_STRIKES)
            record.ever_suspect |= record.suspect

    def is_suspect(self, marker_id: int) -> bool:
        return marker_id in self.markers and self.markers[marker_id].suspect

    def interval(self, time: float) -> float:
        """Note an image's time, and return how long it stands for: the time since the last."""
        times = self._times
        index = bisect_left(times, time)
        dt = time - times[index - 1] if index else 0.0
        times.insert(index, time)
        del times[:-64]
        return dt

    def forget_noise(self) -> None:
        """Measure the noise afresh: more of it is one reason for rejecting everything."""
        self.variance, self._memory = max(self.variance, FIRST_NOISE**2), 3.0

    def forget_times(self) -> None:
        self._times.clear()


def error_angles(quat_world_imu: Floats, sightings: list[Sighting]) -> list[float]:
    """Return how far each measurement is from its reference; both are of unit length."""
    return [
        2.0 * asin(min(0.5 * dist(reference, so3.rotate(quat_world_imu, measured)), 1.0))
        for _, reference, measured in sightings
    ]
