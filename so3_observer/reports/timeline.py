"""How the lock and each source fared over a run."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from math import degrees, radians
from typing import NamedTuple

from ..diagnosis.prediction_errors import Percentiles
from ..fusion.filter.records import USED
from ..messages.records import SECOND, Estimate
from ..stages.observer_stage import ObserverStage
from .route import Route

STEP = SECOND // 4
MAX_CHANGES = 4000  # in one row; beyond it, the shortest spans are merged into their neighbours
MAX_STEP = 60 * SECOND  # time runs on across a longer jump, as in Trace
START_TIME = 3.0  # s that any start may take
MAX_HEADING_SIGMA = radians(10.0)  # a vaguer heading is none


class Coverage(NamedTuple):
    """What the user gets: for which share of the run, and how accurately.

    An accuracy is the 90th percentile of the markers' prediction errors. Those cannot show an error
    that the predictions share, such as that of a lone marker's pose, so it is at least the sigma.
    """

    heading: float
    position: float
    heading_error: float  # rad
    position_error: float  # m
    gaps: tuple[float, float] = (0.0, 0.0)  # s into the run at which each was first missing

    def __str__(self) -> str:
        angle, metres = max(degrees(self.heading_error), 0.1), max(self.position_error, 0.01)
        words = f"a heading for {self.heading:.0%} of the run, to {angle:.1f} deg"
        if self.position:
            words += f", and a position for {self.position:.0%}, to {metres:.2f} m"
        return words


class Timeline:
    """`rows` has, for the lock and each source, the times in seconds at which it changed, and to
    what. `onsets` has the time at which each of the `causes` was first reported.
    """

    def __init__(
        self, observer: ObserverStage, causes: Callable[[], Iterable[str]] = tuple
    ) -> None:
        self._observer, self._causes = observer, causes
        self.onsets: dict[str, float] = {}
        self._gaps: dict[str, float] = {}
        self.rows: dict[str, list[tuple[float, str]]] = {}
        self.route = Route(observer)
        self.time = 0.0
        self._counts: dict[str, tuple[int, int]] = {}
        self._looks = self._observed = 0
        self._counted = self._with_heading = self._with_position = 0
        self._sigmas = Percentiles()

    @property
    def heading_share(self) -> float:
        """The share of the time in which markers or the magnetometer held the heading."""
        return self._observed / max(self._looks, 1)

    def heading_words(self) -> str:
        share = self.heading_share
        carried = ", and carried by the gyro for the rest" * (0.0 < share < 0.995)
        return f"measured {share:.0%} of the time{carried}"

    def coverage(self) -> Coverage:
        measured, counted = self._observer.images.prediction_errors, max(self._counted, 1)
        heading, position = map(max, zip(measured.ninetieth(), self._sigmas.ninetieth()))
        shares = self._with_heading / counted, self._with_position / counted
        gaps = self._gaps.get("heading", 0.0), self._gaps.get("position", 0.0)
        return Coverage(*shares, heading, position, gaps)

    def _count(self, estimate: Estimate) -> None:
        sigma = abs(estimate.covariance[8]) ** 0.5
        if sigma > MAX_HEADING_SIGMA and self.time < START_TIME:
            return
        self._counted += 1
        if sigma <= MAX_HEADING_SIGMA:
            self._with_heading += 1
            self._sigmas.add(0, sigma)
        else:
            self._gaps.setdefault("heading", self.time)
        if estimate.position_variances:
            self._with_position += 1
            self._sigmas.add(1, sum(estimate.position_variances) ** 0.5)
        elif self.time >= START_TIME:
            self._gaps.setdefault("position", self.time)

    def following(self, estimates: Iterable[Estimate]) -> Iterator[Estimate]:
        last_ns = None
        for estimate in estimates:
            if last_ns is None or not 0 <= estimate.stamp_ns - last_ns < STEP:
                step_ns = 0 if last_ns is None else estimate.stamp_ns - last_ns
                self.time += step_ns / SECOND if 0 <= step_ns <= MAX_STEP else 0.0
                last_ns = estimate.stamp_ns
                self._look()
                self._count(estimate)
                self.route.add(self.time, estimate)
            yield estimate

    def _look(self) -> None:
        filter_ = self._observer.filter
        self.onsets = {cause: self.onsets.get(cause, self.time) for cause in self._causes()}
        states = {"lock": filter_.lock.state.value}
        for name, record in filter_.sources.items():
            used, rejected = self._counts.get(name, (0, 0))
            self._counts[name] = (record.used, record.rejected)
            states[name] = record.condition(filter_.time)
            if self._counts[name] != (used, rejected):
                states[name] = (
                    USED if record.used - used >= record.rejected - rejected else "rejected"
                )
        self._looks += 1
        self._observed += filter_.heading_observed or states.get("magnetometer") == USED
        for name, state in states.items():
            row = self.rows.setdefault(name, [])
            if not row or row[-1][1] != state:
                row.append((self.time, state))
            if len(row) > MAX_CHANGES:
                least = 2.0 * self.time / MAX_CHANGES
                row[:] = [a for a, b in itertools.pairwise(row) if b[0] - a[0] > least] + row[-1:]
