"""The output keeps to what was given, as long as the data differs from it only a little.

An IMU's own axes are a few tenths of a degree from its frame, and no lens model is exact. The
states take such errors up as a slightly other mounting or map, and the user's frames would then be
redefined by them. So the output is conditioned on the given values, with a weight that fades as a
correction outgrows what those errors explain. The state itself goes on estimating them freely.
"""

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from .blocks import BlockState
from .propagation import Moment
from .tuning import GIVEN_SHARE


def weight_of_given(size: float, tolerance: float) -> float:
    """Return a block's `as_given` for a correction of some size."""
    return 1.0 / (1.0 + (size / tolerance) ** 4)


def trust_in_given(
    change: Array, covariance: Array, prior_sigma: float, tolerance: float
) -> tuple[float, float]:
    """Return a given value's weight and its variance, from a correction and its covariance."""
    size = change.dot(change) ** 0.5 + 1e-12
    sigma = abs(change.dot(covariance).dot(change)) ** 0.5 / size
    # Beforehand the given value is as likely wrong as right. Data that has narrowed the block down
    # and found nothing lowers those odds by as much as it has narrowed it.
    variances = np.abs(covariance.diagonal())
    odds = float(np.prod(variances**0.5 / prior_sigma))
    return (
        weight_of_given(max(size - 3.0 * sigma, 0.0), tolerance),
        odds * float(variances.mean()) + (GIVEN_SHARE * prior_sigma) ** 2,
    )


def keep_to_given(state: BlockState, moment: Moment, covariance: Array) -> None:
    """Change a moment with a position, and the covariance of its moving blocks, in place."""
    indices: list[int] = []
    corrections: list[float] = []
    variances: list[float] = []
    for block in state.blocks:
        if weight := block.as_given:
            indices += range(block.span.start, block.span.stop)
            corrections += [weight * value for value in block.as_vector()]
            variances += [block.given_variance / weight] * block.size
    if not indices:
        return
    columns = state.covariance.take(indices, 1)
    own, cross = (
        columns.take(indices, 0),
        moment.transition.dot(columns[: moment.transition.shape[1]]),
    )
    shift = cross.dot(np.linalg.solve(own, corrections))
    moment.quat_world_gyro = so3.multiply(so3.exp((-shift[:3]).tolist()), moment.quat_world_gyro)
    moment.position = so3.subtract(moment.position, shift[3:6].tolist())
    moment.velocity = so3.subtract(moment.velocity, shift[6:].tolist())
    # A small correction is as likely right as wrong, so half of the shift's square is error.
    own.ravel()[:: len(own) + 1] += variances
    covariance += 0.5 * np.outer(shift, shift) - cross.dot(np.linalg.solve(own, cross.T))
