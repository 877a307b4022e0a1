"""A measurement, linearised at the estimate."""

from collections.abc import Callable
from dataclasses import dataclass

from ...geometry.batch import Array
from .blocks import Block


@dataclass(slots=True)
class Transition:
    """How the errors of the moving blocks, which come first, go from the state's time to this."""

    time: float
    transition: Array  # from the state's first errors to those of the moving blocks
    noise: Array  # the process noise of those blocks on the way


@dataclass(slots=True)
class Measurement:
    """residual = sum of jacobians[block] (that block's error at `moment`) + noise.

    Rows come in groups, each with one noise variance and one test ratio; by default a row each.
    """

    moment: Transition
    residual: Array
    jacobians: dict[Block, Array]
    variances: Array  # of each row of a group; infinite for a group that is left out
    rows: Array | None = None  # of each group
    freedom: Array | None = None  # of each group: how many of its rows are independent
    robust: bool = True  # whether a group with a test ratio above 1 is weighed down
    moves: str = "all"  # what it can observe, for `BlockState.restrict`
    # For a model that is far from linear: the measurement again, with an error of the attitude
    # and the position taken out, and the distance at which a shift of 1 m is an angle of 1 rad.
    linearise: Callable[[Array], "Measurement"] | None = None
    distance: float = 1.0
    origin: Block | None = None  # that position is relative to this block's first three elements
