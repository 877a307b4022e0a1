"""When a part is accused: a model with its fault must beat both the noise and the rival faults."""

from collections.abc import Mapping
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ..fusion.tuning import RIVAL_MARGIN
from ..geometry.batch import Array

SIGNIFICANT = 5.0  # sigmas; a run is examined many times, and noise has heavy tails
COST_OF_A_PARAMETER = 4.0  # chi-square, as in the information criteria
CLEARLY = 2.0  # times less misfit, for an explanation to explain
REVIEW_STEP = 3.0  # s between two searches for a fault
CALIBRATE = "`so3-observer calibrate` finds it"
BEYOND_CALIBRATION = (
    *("odometry_publishers", "odometry_lag", "odometry_scale", "imu_mounting", "camera_frame"),
    "marker_size",
)
"""Faults that a calibration of the camera would take up, and hide."""

SIGNED_PERMUTATIONS = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in permutations(range(3))
        for signs in product((1.0, -1.0), repeat=3)
    ]
)
"""The 48 ways to mix up three axes; the first is the right one."""


class Finding(NamedTuple):
    cause: str
    text: str


class Fit(NamedTuple):
    misfit: float  # chi-square
    parameters: int = 0


def accused(sound: float, faults: Mapping[str, Fit], rows: int, harmless: float) -> list[str]:
    """Return the faults that explain the data and cannot be told apart, the likeliest first.

    `sound` is the chi-square with no fault, over that many `rows`. A fault that adds `harmless` to
    it is too small to matter. If even the best model fits worse than its noise says, that noise is
    scaled up to it: what no fault explains is no evidence.
    """
    best = min(fit.misfit for fit in faults.values())
    scale = max(best / rows, 1.0)
    gain = max(sound - best, 0.0)
    if gain**0.5 < harmless**0.5 + SIGNIFICANT * scale**0.5 or sound < CLEARLY * best:
        return []
    costs = {
        name: fit.misfit / scale + COST_OF_A_PARAMETER * fit.parameters
        for name, fit in faults.items()
    }
    least, margin = min(costs.values()), rival_margin(gain / scale)
    return sorted((name for name in costs if costs[name] < least + margin), key=costs.__getitem__)


def rival_margin(gain: float) -> float:
    """Return the chi-square within which a fault rivals the best one, which explains `gain`."""
    return RIVAL_MARGIN + 0.02 * gain  # No model of a gross fault is exact.


def axes_text(matrix: Array) -> str:
    """Return a signed permutation as its rows, such as "y, -x, z"."""
    return ", ".join(f"{'-' * int(row.sum() < 0)}{'xyz'[np.abs(row).argmax()]}" for row in matrix)
