"""The accelerometer against the vertical that the camera sees."""

from collections.abc import Sequence
from math import degrees, radians

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from .samples import Posed, Sample
from .verdict import CLEARLY, SIGNED_PERMUTATIONS, Finding, axes_text

HARMLESS = radians(4.0)  # a cheap mounting, and what is left of the rig's own acceleration
MAX_SIGMA = radians(20.0)  # of a tilt that is of any use
SPAN = 7  # samples, about a second, over which the rig's own acceleration averages out
WRONG_AXES = SIGNED_PERMUTATIONS[SIGNED_PERMUTATIONS.trace(axis1=1, axis2=2) > -3.0]
OTHER_UPS = {"+y": (0, 1.0, 0), "-y": (0, -1.0, 0), "+x": (1.0, 0, 0), "-x": (-1.0, 0, 0)}
REVERSED = (
    "gravity is reversed: either the world's z points down (set world_up:=-z) or the "
    "accelerometer's sign is wrong (set invert_acceleration:=true)"
)
CANDIDATES = (
    "the motion does not single out one cause. It may be the camera's mounting, a time offset, the "
    "markers' positions, the world's up axis or the IMU's axes; record some turns, starts and "
    "stops with two markers in view, and run `so3-observer check`"
)


class Vertical:
    """The smoothed force in the world by the camera's attitudes, under each way to get it wrong."""

    def __init__(self, samples: Sequence[Posed]) -> None:
        rows = [
            (*pose.quat_xyzw, *sample.force, sigma)
            for sample, pose, covariance in samples
            if sample.force and (sigma := covariance[:2, :2].trace() ** 0.5) < MAX_SIGMA
        ]
        table = np.reshape(rows, (-1, 8))
        self._rotations, self._forces = batch.matrix(table[:, :4]), table[:, 4:7]
        self._usable = len(rows) >= 2 * SPAN
        self.noise = float(np.median(table[:, 7])) if self._usable else 0.0  # rad

    def misfit(self, axes: Array, up: Floats = (0.0, 0.0, 1.0)) -> float:
        """Return the median angle from `up` of the smoothed force, turned by `axes` first."""
        return self._misfits(axes[None], up)[0]

    def fault(self, mounting_is_right: bool) -> Finding | None:
        present, noise = self.misfit(np.eye(3)), CLEARLY * self.noise
        if present < HARMLESS + noise:
            return None
        cures = {
            f"the world's {name} seems to point up (set world_up:={name})": self.misfit(
                np.eye(3), up
            )
            for name, up in OTHER_UPS.items()
        }
        cures[REVERSED], misfits = self.misfit(-np.eye(3)), self._misfits(WRONG_AXES)
        axes = axes_text(WRONG_AXES[np.argmin(misfits)])
        cures[f"the accelerometer's axes are wrong: its x, y, z should be its {axes}"] = min(
            misfits
        )
        best, second, *_ = sorted((misfit, cure) for cure, misfit in cures.items())
        explains = best[0] < present / CLEARLY
        if not explains and present < 3.0 * HARMLESS + noise:
            return None  # Lively motion leaves as much.
        cure = best[1] if second[0] > 1.3 * best[0] else f"{best[1]}, or {second[1]}"
        if not (explains and mounting_is_right):
            cure = f"perhaps {cure}; but {CANDIDATES}" if explains else CANDIDATES
        return _disagreement(present, cure)

    def _misfits(self, each_axes: Array, up: Floats = (0.0, 0.0, 1.0)) -> list[float]:
        if not self._usable:
            return [0.0] * len(each_axes)
        forces = (each_axes @ self._forces.T).transpose(2, 1, 0)  # by sample, axis and `axes`
        sums = np.cumsum((self._rotations @ forces).transpose(0, 2, 1), axis=0)
        ups = batch.unit(sums[SPAN:] - sums[:-SPAN] + 1e-12)
        return np.median(np.arccos(np.clip(ups @ up, -1.0, 1.0)), axis=0).tolist()


def lone_marker_fault(samples: Sequence[Sample]) -> Finding | None:
    """With one centre at a time, only its angle from gravity can be compared."""
    misses = [
        so3.angle_between(item.force, view.ray) - so3.angle_between(so3.UP_FORCE, view.point)
        for item in samples
        for view in item.views[:1]
        if item.located and item.force
    ]
    if len(misses) < 3 * SPAN or (miss := abs(float(np.median(misses)))) < 2.0 * HARMLESS:
        return None
    return _disagreement(miss, CANDIDATES)


def _disagreement(angle: float, cure: str) -> Finding:
    text = f"gravity and the markers disagree by {degrees(angle):.1f} degrees: {cure}"
    return Finding("directions_disagree", text)
