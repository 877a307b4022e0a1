"""Gives each IMU sample a stamp that never goes back, unless time itself has jumped."""

from collections import deque

from ..health import Health
from ..messages.records import MAX_REORDER, SECOND

MAX_GAP = 5 * SECOND  # further forward is a jump in time
MAX_BATCH = 32  # samples on one stamp
USE_ARRIVAL = "fix the driver, or set imu_stamps:=arrival"
LEAST_BURST = 4  # samples; smaller bursts cost too little to tell from jitter
PAUSE = 8  # times the last step: so long a step ends a burst
IDLE_SHARE = 0.85  # of a cycle; with a shorter pause, samples were lost and not held back
BURSTS = 4  # in a row and alike, before stamps are corrected


class ImuClock:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._header: int | None = None  # the last stamp as it came
        self._given = 0  # the last stamp as it was passed on
        self._repeats = 0
        self.period = 0
        self._stray: int | None = None
        self._bursts = _Bursts()

    def stamp(self, header: int) -> int | None:
        """Return the stamp to use, or None to drop the sample."""
        if self._header is None:
            return self._restart(header)
        step = header - self._header
        if 0 < step <= MAX_GAP:
            if not self._repeats:
                self.period = step
            elif (period := step // (self._repeats + 1)) < 3 * self.period or not self.period:
                self.period = period
            self._header, self._repeats, self._stray = header, 0, None
            if lead := self._bursts.lead(header, step):
                self._health.warn(
                    "imu_bursts",
                    "IMU samples are stamped on arrival, in bursts; they are spread out evenly "
                    "before that. For more accuracy, have the driver use the sensor's own clock",
                )
                header -= lead
            if header > self._given:
                self._given = header
            return self._given
        if step == 0:
            return self._repeat(header)
        if -MAX_REORDER <= step < 0:
            self._health.warn(
                "imu_out_of_order", f"dropped an IMU sample {-step / 1e6:.1f} ms out of order"
            )
            return None
        # One wild stamp is a glitch. A second that follows it shows that time has jumped.
        stray, self._stray = self._stray, header
        if stray is not None and 0 < header - stray <= MAX_GAP:
            return self._restart(header)
        cure = f"; it is zero: {USE_ARRIVAL}" if header == 0 else ""
        self._health.warn("imu_time_jump", f"the IMU's stamp jumped by {step / 1e9:+.1f} s{cure}")
        return None

    def _restart(self, header: int) -> int:
        self._header = self._given = header
        self._repeats, self._stray = 0, None
        return header

    def _repeat(self, header: int) -> int | None:
        self._repeats += 1
        if self._repeats >= MAX_BATCH or header == 0:
            state = "are zero" if header == 0 else "do not advance"
            self._health.warn("imu_stamps_stuck", f"the IMU's stamps {state}: {USE_ARRIVAL}")
            return None
        self._health.warn(
            "imu_shared_stamp",
            "IMU samples share a stamp, and are spread out after it; if it belongs to the last "
            "of them, set imu_time_offset",
        )
        self._given = max(self._given, header + self._repeats * min(self.period, SECOND // 20))
        return self._given


class _Bursts:
    """A driver that reads a buffer, and stamps each sample then, makes bursts of one size."""

    def __init__(self) -> None:
        self._start = self._index = 0
        self._step = MAX_GAP
        self._recent: deque[tuple[int, int]] = deque(maxlen=BURSTS)  # (samples, ns to the next)
        self._size = self._period = 0

    def lead(self, header: int, step: int) -> int:
        """Return how long before its stamp a sample was taken, in ns."""
        last_step, self._step = self._step, step
        self._index += 1
        span = header - self._start
        if span > SECOND or (step > PAUSE * last_step and step > IDLE_SHARE * span):
            self._recent.append((self._index, span))
            self._start, self._index = header, 0
            sizes, spans = zip(*self._recent)
            steady = max(sizes) - min(sizes) <= 1 and max(spans) < min(1.5 * min(spans), SECOND)
            regular = len(sizes) == BURSTS and min(sizes) >= LEAST_BURST and steady
            self._size = round(sum(sizes) / BURSTS) * regular
            self._period = sum(spans) // sum(sizes)
        if not self._size or self._index > self._size:
            self._size = 0
            return 0
        return max(header - self._start + (self._size - 1 - self._index) * self._period, 0)
