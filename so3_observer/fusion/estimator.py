"""The IMU moves the state, and the aiding sources correct it in order of time."""

from collections import Counter
from math import inf, radians
from typing import Any, TypeVar

from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion, Vector
from ..parameters.filter_settings import FilterSettings
from . import recovery
from .filter.queue import Queue
from .filter.records import SourceRecord
from .lock import Event, Lock
from .motion.state import State
from .motion.strapdown import Strapdown
from .tuning import HISTORY, STEP, UNKNOWN_ANGLE

DISTURBING_GAP_SIGMA = radians(0.1)  # the constant gains would take a larger error for bias


class Source:
    """One sensor. It puts its samples into the queue, and overrides the hooks that it needs."""

    def __init__(self, estimator: "Estimator", name: str = "", unit: str = "") -> None:
        self.state, self.lock, self.queue = estimator.state, estimator.lock, estimator.queue
        self.record = SourceRecord(unit)
        if name:
            estimator.sources[name] = self.record

    def apply(self, sample: Any) -> None:
        """Correct the state with a sample from the queue; the state has reached its time."""

    def step(self, dt: float) -> None:
        """Do what no sample prompts, ten times a second."""

    def add_unmodelled(self, covariance: Array) -> None:
        """Add errors that have no block to the covariance that is published."""

    def forget_times(self) -> None:
        """Drop the samples that it holds, since time has jumped."""
        self.queue.drop(self)

    def forget_learnt(self) -> None:
        """Drop what it has learnt from an estimate that has proved wrong."""


AnySource = TypeVar("AnySource", bound=Source)


class Estimator:
    """Times are seconds on one clock. All but the gyro may be late or out of order by up to 4 s.

    Attributes to read:
        state: the blocks and their covariance, at the time of the newest measurement.
        lock: how far the estimate is trusted, and why.
        sources: a `SourceRecord` for each source that has given anything, by name.
        events: counts of what the gates and the recoveries did.
        attitude_covariance: 3 x 3 by rows in rad^2, about the world's axes; at most 0.1 s old.
        pose_covariance: 9 x 9 of the attitude, position and velocity; None with no position.
    """

    def __init__(self, settings: FilterSettings, bias: Floats) -> None:
        self.events: Counter[str] = Counter()
        self.lock, self.queue = Lock(self.events), Queue()
        self.state = State(Strapdown(settings, bias, -inf, so3.ZERO, so3.IDENTITY))
        self.sources: dict[str, SourceRecord] = {}
        self._sources: dict[type, Source] = {}
        self._step_times = (-inf, -inf)  # of the last step and the one before
        self._delay = 0.0  # s by which measurements have lately been late
        self._publish()

    @property
    def time(self) -> float:
        """The time of the newest gyro sample, which is the estimate's."""
        return self.state.strapdown.times[-1]

    @property
    def quat_xyzw(self) -> Quaternion:
        """The attitude, IMU frame to world."""
        return so3.multiply(self.state.present.quat_world_gyro, self.state.strapdown.quats[-1])

    def motion(self) -> tuple[Vector, Vector] | None:
        """Return the IMU's position and velocity in the world, up to `max_position_sigma`."""
        return self.state.motion_now() if self._located else None

    def source(self, kind: type[AnySource]) -> AnySource:
        """Return the source of that class, which joins the filter on first use."""
        if kind not in self._sources:
            self._sources[kind] = kind(self)
        return self._sources[kind]  # type: ignore[return-value]

    def joined(self, kind: type[AnySource]) -> AnySource | None:
        """Return the source of that class, if it has been used."""
        return self._sources.get(kind)  # type: ignore[return-value]

    def _propagate(self, time: float, gyro: Floats, force: Floats | None) -> None:
        if self.state.strapdown.append(time, gyro, force) > DISTURBING_GAP_SIGMA**2:
            self.lock.handle(Event.GAP_BRIDGED)
            self._publish()
        if time - self._step_times[0] >= STEP:
            self._step()

    def _begin(self, time: float, gyro: Floats) -> None:
        state = self.state
        state.begin(Strapdown(state.settings, state.bias.value, time, gyro, self.quat_xyzw))
        self._step_times, self._delay = (time, time), 0.0
        self.lock.forget_times()
        for source in self._sources.values():
            source.forget_times()

    def _advance(self, time: float) -> None:
        """Move the state to `time`, and on the way apply what waits in the queue."""
        while entry := self.queue.pop(time):
            due, source, sample = entry
            self.state.advance(due)
            source.apply(sample)
        self.state.advance(time)

    def _step(self) -> None:
        state, now, (last, before_last) = self.state, self.time, self._step_times
        self._step_times, dt = (now, last), now - last
        # The state stays behind, so that late measurements find it at or before their time.
        self._advance(min(before_last, now - self._delay - STEP))
        self._delay *= 1.0 - min(dt / HISTORY, 1.0) * STEP
        state.strapdown.forget()
        state.follow_vertical(dt)
        for source in self._sources.values():
            source.step(dt)
        if recovery.review(state, self.lock):
            for source in self._sources.values():
                source.forget_learnt()
        self._publish()

    def _publish(self) -> None:
        """Carry the state to the present."""
        state = self.state
        state.refresh()
        covariance = state.present_covariance.copy()
        for source in self._sources.values():
            source.add_unmodelled(covariance)
        x, y, z = covariance[:3, :3].tolist()
        if not self.lock.heading_known:
            x[2] = y[2] = 0.0
            z = [0.0, 0.0, UNKNOWN_ANGLE]
        self.attitude_covariance: list[float] = x + y + z
        self.pose_covariance: Array = covariance if state.placed else None
        self._located = False
        if state.placed:
            self.position_variances: list[float] = covariance.diagonal()[3:6].tolist()
            counted = self.position_variances[: 2 if state.settings.two_d_mode else 3]
            self._located = sum(counted) < state.settings.max_position_sigma**2
