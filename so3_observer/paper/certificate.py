"""Follows G(t) along a run, and says whether Theorem 1 covers it, or why not."""

from collections.abc import Callable
from dataclasses import dataclass
from math import acos, cos, degrees, inf, pi, sqrt

from ..geometry import so3
from ..geometry.so3 import Floats
from ..parameters.filter_settings import FilterSettings
from .law import Direction, Symmetric, world_error
from .theorem import Geometry, Theorem

DEGENERATE = 0.005  # (l1 + l2) / (l2 + l3) below which the directions are all but parallel
MAX_GAP = 0.5  # s without an image, after which only gravity is left
MAX_SPANS = 1000
REACH = (
    "The theorem is for exact, continuous directions: noise, delay, sampling, gates, restarts "
    "and the first moments under fast_start are outside it."
)


class GeometryLog:
    """Bounds on G(t) in constant memory. G is sampled at most every `step` seconds."""

    def __init__(self, step: float = 0.1) -> None:
        self.jumps = 0  # how often the set of markers changed
        self.degenerate: list[list[float]] = []  # [start, end] times
        self.rate_bound = 0.0  # the fastest turn, rad/s
        self.period = 0.0  # the longest time between images that is not a gap, s
        self._step = step
        self._c1, self._c2, self._d = inf, 0.0, 0.0
        self._ids: set[int] | None = None
        self._time = self._sample_time = -inf
        self._previous: Symmetric | None = None
        self._was_degenerate = False

    def add(
        self, time: float, ids: set[int], terms: Callable[[], list[tuple[Floats, float]]]
    ) -> None:
        """Take one image. `terms` gives G's (reference, weight), gravity among them, if needed."""
        if time <= self._time:
            return
        if self._ids is not None:
            if time - self._time > MAX_GAP:
                self.note_gap(time)
            else:
                self.period = max(self.period, time - self._time)
            if ids != self._ids:
                self.jumps += 1
                self._previous = None
        self._ids, self._time = ids, time
        if time - self._sample_time >= self._step or not ids:
            self._sample(time, [(s, s, weight) for s, weight in terms()])

    def note_gap(self, now: float) -> None:
        """Count the time since the last image as degenerate, if it is too long."""
        if self._ids is not None and now - self._time > MAX_GAP:
            self._mark_degenerate(self._time, now)
            self._previous = None

    @property
    def geometry(self) -> Geometry | None:
        """The bounds outside the degenerate spans, with G's jumps left out of d."""
        return Geometry(self._c1, self._c2, self._d) if self._c1 < inf else None

    def _sample(self, time: float, directions: list[Direction]) -> None:
        # The slope is tr(G) I - G, whose eigenvalues are the sums of two of G's.
        _, slope = world_error(directions)
        c1, _, c2 = _eigenvalues(slope)
        if c1 <= DEGENERATE * c2:
            self._mark_degenerate(time, time)
        else:
            self._was_degenerate = False
            self._c1, self._c2 = min(self._c1, c1), max(self._c2, c2)
            if self._previous:
                changes = _eigenvalues([now - then for now, then in zip(slope, self._previous)])
                norm = max(abs(sum(changes) / 2.0 - change) for change in changes)
                self._d = max(self._d, norm / (time - self._sample_time))
        self._previous, self._sample_time = slope, time

    def _mark_degenerate(self, start: float, end: float) -> None:
        if self._was_degenerate or len(self.degenerate) >= MAX_SPANS:
            self.degenerate[-1][1] = end
        else:
            self.degenerate.append([start, end])
        self._was_degenerate = True


def _eigenvalues(symmetric: Floats) -> list[float]:
    """Return them in ascending order, by the cubic's closed form: numpy.linalg is slow per call."""
    xx, xy, xz, yy, yz, zz = symmetric
    mean = (xx + yy + zz) / 3.0
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = sqrt((xx * xx + yy * yy + zz * zz + 2.0 * (xy * xy + xz * xz + yz * yz)) / 6.0)
    determinant = so3.dot((xx, xy, xz), so3.cross((xy, yy, yz), (xz, yz, zz)))
    angle = acos(min(max(determinant / (2.0 * spread**3 or 1.0), -1.0), 1.0))
    return [mean + 2.0 * spread * cos((angle + turn * pi) / 3.0) for turn in (2, 4, 0)]


@dataclass(frozen=True)
class Verdict:
    """Whether Theorem 1 covers a run. With no `reasons` against, it does."""

    reasons: list[str]
    geometry: Geometry | None = None
    theorem: Theorem | None = None  # for the present gains, outside jumps and degenerate spans
    certified_angle: float = 0.0  # rad, likewise

    def __str__(self) -> str:
        if self.reasons:
            return "not certified: " + "; ".join(self.reasons)
        return f"certified for initial errors up to {degrees(self.certified_angle):.1f} degrees"


def judge(log: GeometryLog, settings: FilterSettings, bias_bound: float) -> Verdict:
    """Hold the gains in `settings` against the geometry of a run."""
    reasons = []
    if settings.gain_mode != "constant":
        reasons.append("riccati gains are outside the theorem")
    geometry = log.geometry
    if geometry is None:
        return Verdict([*reasons, "there were never two directions that are not parallel"])
    if log.degenerate:
        seconds = sum(end - start for start, end in log.degenerate)
        reasons.append(
            f"the geometry is degenerate (c1 near 0) in {len(log.degenerate)} span(s), "
            f"{seconds:.1f} s in all"
        )
    if log.jumps:
        reasons.append(f"markers entered or left the view {log.jumps} time(s), making G jump")
    if not settings.k_r > geometry.least_k_r():
        reasons.append(f"k_r {settings.k_r:g} is not above 2 d / c1^2 = {geometry.least_k_r():.3g}")
    least_k_gamma = geometry.least_k_gamma(bias_bound)
    if not settings.k_gamma > least_k_gamma:
        reasons.append(
            f"k_gamma {settings.k_gamma:g} is not above B^2 / (a c1) = {least_k_gamma:.3g} "
            f"for bias_bound {bias_bound:g}"
        )
    stiffness = settings.k_r * geometry.c2 * log.period
    if stiffness > 1.0:
        reasons.append(
            f"images are too rare to count as continuous: k_r c2 dt = {stiffness:.2g}, above 1"
        )
    if settings.k_r <= geometry.least_k_r() or settings.k_gamma <= least_k_gamma:
        return Verdict(reasons, geometry)
    theorem = Theorem(geometry, settings.k_r, settings.k_gamma, log.rate_bound)
    return Verdict(reasons, geometry, theorem, theorem.certified_angle(bias_bound))
