"""Whether the magnetometer's axes are the gyro's: a steady field turns just as the gyro says."""

from collections import deque
from math import inf

import numpy as np

from ..geometry import batch
from ..geometry.so3 import Floats
from .verdict import SIGNED_PERMUTATIONS, Finding, Fit, accused, axes_text

STEP = 0.4  # s between samples: long enough for a turn to show, too short for the bias to
KEPT, REVIEW_EVERY = 40, 5
NOISE = 0.02  # of the field's strength, at the least
# The field and its opposite turn alike, so half of the ways to mix up the axes are enough.
AXES = SIGNED_PERMUTATIONS[np.linalg.det(SIGNED_PERMUTATIONS) > 0.0]


class FieldAxes:
    """`finding` stays once it is made."""

    def __init__(self) -> None:
        self.finding: Finding | None = None
        self._samples: deque[tuple[float, ...]] = deque(maxlen=KEPT)
        self._time, self._count, self._last = -inf, 0, ""

    def is_due(self, time: float) -> bool:
        return not (self.finding or 0.0 <= time - self._time < STEP)

    def add(self, time: float, quat_gyro_imu: Floats, field: Floats) -> None:
        self._time, self._count = time, self._count + 1
        self._samples.append((*quat_gyro_imu, *field))
        if self._count % REVIEW_EVERY or self._count < 2 * REVIEW_EVERY:
            return
        table = np.array(self._samples)
        fields = table[:, 4:] / (NOISE * np.median(np.linalg.norm(table[:, 4:], axis=1)))
        turns = batch.matrix(batch.multiply(batch.inverse(table[1:, :4]), table[:-1, :4]))
        mixed = np.einsum("aij,nj->ani", AXES, fields)
        misses = (mixed[:, 1:] - np.einsum("nij,anj->ani", turns, mixed[:, :-1])).reshape(
            len(AXES), -1
        )
        # Hard iron is the rival, and explains what it can under every mix.
        iron = (np.eye(3) - turns).reshape(-1, 3)
        misses -= misses @ iron @ np.linalg.solve(iron.T @ iron + 1e-3 * np.eye(3), iron.T)
        misfits = (misses**2).sum(axis=1)
        faults = {str(index): Fit(misfit) for index, misfit in enumerate(misfits) if index}
        found = accused(misfits[0], faults, misses.shape[1], 3.0 * misfits.min())
        if found and self._last in found:
            self.finding = _finding(AXES[int(found[0])], len(found) > 1)
        self._last = found[0] if found else ""


def _finding(axes: batch.Array, has_rivals: bool) -> Finding:
    either = [",".join(f"{value + 0.0:g}" for value in (sign * axes).ravel()) for sign in (1, -1)]
    text = (
        f"the magnetometer's axes are not the gyro's, so it is left out: its x, y, z should be its "
        f"{axes_text(axes)}, or all three the opposite. Set soft_iron:=[{either[0]}], or "
        f"[{either[1]}] if the heading is then half a turn off"
    )
    more = ". Other mixes fit too; the chip's data sheet has its axes" * has_rivals
    return Finding("magnetometer_axes", text + more)
