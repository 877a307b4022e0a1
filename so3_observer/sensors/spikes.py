"""Recognises an impossible IMU sample, such as one with a flipped bit.

It jumps on one axis alone, and the next sample is back. A real blow shakes the other axes and the
other sensor too, or lasts for more than a sample.
"""

from math import dist, log2

from ..geometry.so3 import GRAVITY, ZERO, Floats

LEAST_RATE_JUMP = 1.0  # rad/s; a smaller one turns the estimate by a fraction of a degree
LEAST_FORCE_JUMP = 1.9 * GRAVITY  # the top bits of the narrowest common range
WIDEST_FORCE_RANGE = 17.0 * GRAVITY
UNUSUAL = 8.0  # times the step before it
LONE_SHARE = 0.1  # of the jump, that the other axes may move, and that may be left afterwards


class SpikeDetector:
    """After `holds`, `was_spike` and `was_real` tell what the last held sample proved to be."""

    def __init__(self, least_jump: float, powers_of_two: bool = False) -> None:
        self._least = least_jump
        self._powers_of_two = powers_of_two
        self._last: Floats | None = None
        self._step = 0.0
        self._held: Floats = ZERO
        self._jump = 0.0
        self.step = 0.0  # how far the last sample was from the one before, held or not
        self.was_spike = False
        self.was_real: Floats | None = None

    def holds(self, values: Floats, shaken: bool) -> bool:
        """Return whether to hold a sample back until the next.

        `shaken` is the other sensor's word.
        """
        self.step = step = dist(values, self._last) if self._last else 0.0
        if self._jump:
            self.was_spike = step < LONE_SHARE * self._jump + 2.0 * self._step
            self.was_real, self._jump = None if self.was_spike else self._held, 0.0
        else:
            self.was_spike, self.was_real = False, None
            if step > self._least and not shaken and self._is_lone(values, step):
                self._held, self._jump = values, step
                return True
        self._last, self._step = values, step
        return False

    def restart(self) -> None:
        self._last, self._jump, self.step = None, 0.0, self._step

    def _is_lone(self, values: Floats, step: float) -> bool:
        _, second, largest = sorted(
            abs(now - then) for now, then in zip(values, self._last or ZERO)
        )
        # An accelerometer's bits are worth powers of two in g, and a tap's peak seldom is.
        bits = log2(largest / GRAVITY)
        fits = (
            not self._powers_of_two or abs(bits - round(bits)) < 0.04 or step > WIDEST_FORCE_RANGE
        )
        return fits and step > UNUSUAL * self._step and second < LONE_SHARE * largest
