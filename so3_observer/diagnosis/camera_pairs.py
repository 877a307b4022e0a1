"""Whether two cameras agree on the rig's attitude. The estimate's own error is common to both."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import degrees, radians
from typing import NamedTuple

import numpy as np

from ..fusion.aiding.markers.camera import Camera
from ..fusion.motion.state import State
from ..geometry import batch
from ..geometry.batch import Array
from .samples import Posed
from .turning import MAP_SIGMA
from .verdict import CALIBRATE, SIGNIFICANT, Finding

HARMLESS = radians(2.0)  # two brackets that are each a degree off


class Offset(NamedTuple):
    turn: Array  # IMU frame, from the estimate's attitude to the one that a camera gives
    sigma: float  # rad


def offset_of(samples: Sequence[Posed]) -> Offset:
    samples = samples[len(samples) // 2 :]  # By then the estimate has settled.
    guesses, own = np.swapaxes([(s.sample.quat_guess, s.pose.quat_xyzw) for s in samples], 0, 1)
    turns = batch.log(batch.multiply(batch.inverse(guesses), own))
    markers = len({view.id for item in samples for view in item.sample.views})
    # A marker's errors are the same in image after image.
    variance = np.median([item.covariance.diagonal().max() for item in samples]) + MAP_SIGMA**2
    return Offset(np.median(turns, axis=0), float(variance / markers) ** 0.5)


def seen_disagreement(offsets: Mapping[str, Offset]) -> Finding | None:
    """With given positions, compare the attitudes that the cameras give by themselves."""
    for (name, first), (other, second) in combinations(offsets.items(), 2):
        sigma = float(np.hypot(first.sigma, second.sigma))
        if finding := _finding(name, other, first.turn - second.turn, sigma**2 * np.eye(3)):
            return finding
    return None


def learnt_disagreement(state: State, cameras: Mapping[str, Camera]) -> Finding | None:
    """With an estimated position, compare what self-calibration has made of their mountings."""
    blocks = {name: camera.calibration.rotation for name, camera in cameras.items()}
    for (name, first), (other, second) in combinations(blocks.items(), 2):
        if first in state and second in state:
            rows = state.identity[first.span] - state.identity[second.span]
            turn = np.subtract(first.as_vector(), second.as_vector())
            if finding := _finding(name, other, turn, rows @ state.covariance @ rows.T):
                return finding
    return None


def _finding(name: str, other: str, turn: Array, covariance: Array) -> Finding | None:
    angle = float(np.linalg.norm(turn))
    if angle < HARMLESS or turn.dot(np.linalg.solve(covariance, turn)) < SIGNIFICANT**2:
        return None
    return Finding(
        "cameras_disagree",
        f"the cameras {name!r} and {other!r} disagree by {degrees(angle):.1f} degrees, so the "
        f"mounting of one is not what TF says; {CALIBRATE}",
    )
