"""Where a run went without markers, and where one more would help most."""

from math import atan2, cos, degrees, radians
from typing import NamedTuple

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..messages.records import Estimate
from ..stages.observer_stage import ObserverStage

MAX_SAMPLES = 4000
MAX_TRIED = 200  # places
LEAST_STRETCH = 1.0  # s
# A marker that is seen from one pose is taken to be seen from those this near to it.
SAME_PLACE, SAME_VIEW = 1.0, radians(25.0)
LEAST_GAIN = 0.1


class Advice(NamedTuple):
    """A pose on the path from which the camera should see a new marker."""

    time: float  # s into the run
    position: so3.Floats
    heading: float  # rad from the world's x axis, of the camera's line of sight
    gain: float  # the share by which the RMS sigma over the run would fall
    quantity: str

    def __str__(self) -> str:
        x, y, _ = self.position
        return (
            f"where the camera sees it from x {x:.1f}, y {y:.1f} m, looking along "
            f"{degrees(self.heading):.0f} deg ({self.time:.0f} s into the run); the "
            f"{self.quantity}'s sigma would fall by about {self.gain:.0%}"
        )


class Route:
    """Evenly spaced samples of a run, in constant memory."""

    def __init__(self, observer: ObserverStage) -> None:
        self._observer = observer
        self._rows: list[tuple[float, ...]] = []
        self._count, self._stride = 0, 1

    def add(self, time: float, estimate: Estimate) -> None:
        self._count += 1
        if self._count % self._stride:
            return
        filter_, image = self._observer.filter, self._observer.images.image
        ahead = so3.rotate(image.quat_imu_camera, (0.0, 0.0, 1.0)) if image else (np.nan,) * 3
        x, y, _ = so3.rotate(estimate.quat_xyzw, ahead)
        withheld = (self._observer.settings.max_position_sigma**2,)
        self._rows.append(
            (
                time,
                filter_.heading_observed,
                atan2(y, x),
                estimate.covariance[8],
                sum(estimate.position_variances or withheld),
                *(estimate.position or (np.nan,) * 3),
            )
        )
        if len(self._rows) > MAX_SAMPLES:
            self._rows, self._stride = self._rows[1::2], 2 * self._stride

    def stretches(self) -> list[tuple[float, float]]:
        """Return the start and the end, in seconds, of each stretch in which no marker was used."""
        if not self._rows:
            return []
        times, seen = np.array(self._rows)[:, :2].T
        edges = np.flatnonzero(np.diff(np.r_[1.0, seen, 1.0])).reshape(-1, 2)
        spans = times[np.minimum(edges, len(times) - 1)].tolist()
        return [(start, end) for start, end in spans if end - start >= LEAST_STRETCH]

    def next_marker(self) -> Advice | None:
        """Try a marker in view of each pose, and return the best, if it gains enough."""
        rows = np.reshape(self._rows, (-1, 8))
        if not rows[:, 1].any():
            return None
        rows = rows[rows[:, 1].argmax() :]  # Where it was before the first marker is unknown.
        seen, headings, places = rows[:, 1] > 0.0, rows[:, 2], rows[:, 5:]
        inertial = self._observer.filter.estimates_position
        variances, best = rows[:, 4 if inertial else 3], None
        blind = np.flatnonzero(~seen & np.isfinite(places[:, 0] + headings))
        for row in blind[:: len(blind) // MAX_TRIED + 1]:
            in_view = np.linalg.norm(places - places[row], axis=1) < SAME_PLACE
            in_view &= np.cos(headings - headings[row]) > cos(SAME_VIEW)
            gain = 1.0 - (_with_sightings(variances, seen, in_view).sum() / variances.sum()) ** 0.5
            if gain > (best.gain if best else LEAST_GAIN):
                quantity = "position" if inertial else "heading"
                best = Advice(rows[row, 0], places[row].tolist(), headings[row], gain, quantity)
        return best

    def facts(self) -> dict[str, str]:
        if not self._observer.health.counts["markers used"]:
            return {}
        lengths = [end - start for start, end in self.stretches()]
        if not lengths:
            return {}
        facts = {
            "without markers": f"{sum(lengths):.0f} s in {len(lengths)} stretch(es), "
            f"the longest {max(lengths):.0f} s"
        }
        advice = self.next_marker()
        return facts | {"next marker": str(advice or "no one place would gain a tenth")}


def _with_sightings(variances: Array, seen: Array, added: Array) -> Array:
    """After an added sighting, the variance grows again as it did from that stretch's start."""
    index = np.arange(len(seen))
    start, restart = (
        np.maximum.accumulate(np.where(fixed, index, 0)) for fixed in (seen, seen | added)
    )
    return np.minimum(variances, variances[start + index - restart])
