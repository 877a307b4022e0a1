"""A known direction and its measurement, which is the paper's equation (10)."""

from typing import NamedTuple

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array


class DirectionModel(NamedTuple):
    """The first axis of each is the direction."""

    residuals: Array  # (n, 3), s x m: the terms of the paper's e_R, in the world frame
    jacobians: Array  # (n, 3, 6), by the attitude and then by the position of the observer
    chords: Array  # |s - m|, which unlike s x m keeps growing up to half a turn
    distances: Array  # the lengths of the offsets
    references: Array  # (n, 3), s


def compare_directions(offsets: Array, measured: Array) -> DirectionModel:
    """Compare vectors m with the directions s of `offsets`, both in the world frame.

    With errors of a turn x and a shift p, s x m = (I - s s^T) x + [s]x p / distance.
    """
    distances = np.sqrt((offsets * offsets).sum(axis=1)) + 1e-12
    references = offsets / distances[:, None]
    hats = batch.hat(references)
    jacobians = np.concatenate((-(hats @ hats), hats / distances[:, None, None]), axis=2)
    differences = measured - references
    chords = np.sqrt((differences * differences).sum(axis=1))
    residuals = (hats @ measured[:, :, None])[:, :, 0]
    return DirectionModel(residuals, jacobians, chords, distances, references)
