"""Gives each IMU sample a stamp that never goes back, unless time itself has jumped."""

from collections import deque

from ..health import Health
from ..messages.records import MAX_REORDER, SECOND

MAX_GAP = 5 * SECOND  # further forward is a jump in time
MAX_BATCH = 32  # samples on one stamp
MAX_REORDERED = SECOND // 8  # of samples in a row; after more, the clock has been set back
MIN_LEAP = SECOND // 20  # a stamp that is ahead by less does no harm
MAX_UNTIMED_STEP = SECOND // 4  # the same, where the time of arrival is unknown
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
        self.strays = 0  # samples before the newest, in a row and in order, that did not fit in
        self._bursts = _Bursts()
        self._arrival = 0  # of the last sample
        self._leap: int | None = None  # a stamp that is held back, since it may be ahead

    def stamp(self, header: int, arrival: int = 0) -> int | None:
        """Return the stamp to use, or None to drop the sample. `arrival` is 0 if it is unknown."""
        waited, self._arrival = arrival - self._arrival, arrival
        if self._header is None:
            return self._restart(header)
        step = header - self._header
        leap, self._leap = self._leap, None
        if leap is not None and header < leap:
            self._health.warn(
                "imu_out_of_order",
                f"dropped an IMU sample that was stamped {(leap - header) / 1e9:.2f} s ahead",
            )
        elif leap is None and self._is_leap(step, waited if arrival else None):
            self._leap = header  # Only the next sample can tell a gap from one wrong stamp.
            return None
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
        # One wild stamp is a glitch. A second that follows it shows that time has jumped. A few
        # samples that are a little behind may only be out of order.
        stray, self._stray = self._stray, header
        self.strays = self.strays + 1 if stray is not None and 0 < header - stray <= MAX_GAP else 0
        is_near = -MAX_REORDER <= step < 0
        if self.strays and (not is_near or self.strays * self.period >= MAX_REORDERED):
            if is_near:
                jump = (step - (self.strays + 1) * self.period) / SECOND
                self._health.warn("imu_time_jump", f"the IMU's stamp jumped by {jump:+.2f} s")
            return self._restart(header)
        if is_near:
            self._health.warn(
                "imu_out_of_order", f"dropped an IMU sample {-step / 1e6:.1f} ms out of order"
            )
            return None
        cure = f"; it is zero: {USE_ARRIVAL}" if header == 0 else ""
        self._health.warn("imu_time_jump", f"the IMU's stamp jumped by {step / 1e9:+.1f} s{cure}")
        return None

    def _is_leap(self, step: int, waited: int | None) -> bool:
        """Return whether a stamp is far ahead, though the sample came with no such pause."""
        unexplained = step > MAX_UNTIMED_STEP if waited is None else step - waited > MIN_LEAP
        return (
            unexplained
            and 2 * self.period * (self._repeats + 1) < step <= MAX_GAP
            and self.period > 0
        )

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
