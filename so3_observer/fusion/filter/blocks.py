"""A state made of named blocks, and their joint covariance. Indices follow from the list.

Every error is the estimate less the truth.
"""

from collections.abc import Mapping

import numpy as np

from ...geometry import so3
from ...geometry.batch import Array
from ...geometry.so3 import Floats


class Block:
    """One part of the state.

    Attributes:
        value: the estimate.
        variances: those of its first value, before any data.
        prior: its covariance when it next joins a state.
        process_noise: the density of its random walk, as a variance a second.
        span: its indices, while it is in a state.
    """

    def __init__(
        self, name: str, size: int, sigmas: Floats | float = 0.0, process_noise: float = 0.0
    ) -> None:
        self.name, self.size = name, size
        self.value: Floats = (0.0,) * size
        self.variances: Array = np.ones(size) * np.square(sigmas)
        self.prior: Array = np.diag(self.variances)
        self.process_noise = process_noise
        self.span = slice(0, 0)

    def __repr__(self) -> str:
        return f"<{self.name}>"

    def as_vector(self) -> Floats:
        return self.value

    def correct(self, error: Floats) -> None:
        self.value = tuple([value - part for value, part in zip(self.value, error)])


class RotationBlock(Block):
    """Its value is a quaternion, and its error a small turn in the frame that it rotates into."""

    def __init__(self, name: str, sigmas: Floats | float = 0.0, process_noise: float = 0.0) -> None:
        super().__init__(name, 3, sigmas, process_noise)
        self.value = so3.IDENTITY

    def as_vector(self) -> Floats:
        return so3.log(self.value)

    def correct(self, error: Floats) -> None:
        x, y, z = error
        self.value = so3.inverse(so3.turned(so3.inverse(self.value), x, y, z))


class BlockState:
    """Blocks may be added and removed on the run. `block in state` tells whether one is there."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.covariance: Array = np.zeros((0, 0))
        self.time = -np.inf
        self._index()

    def __contains__(self, block: Block) -> bool:
        return block in self._members

    def add(self, block: Block, at: int | None = None) -> None:
        """Add a block with its prior, independent of the others; by default at the end."""
        at = len(self.blocks) if at is None else at
        start = sum(other.size for other in self.blocks[:at])
        size = len(self.covariance) + block.size
        kept = np.r_[:start, start + block.size : size]
        covariance = np.zeros((size, size))
        covariance[np.ix_(kept, kept)] = self.covariance
        self.blocks.insert(at, block)
        self.covariance = covariance
        self._index()
        covariance[block.span, block.span] = block.prior

    def add_copy(self, block: Block, original: Block) -> None:
        """Add a block whose error is that of `original` now (stochastic cloning)."""
        self.add(block)
        self.covariance[block.span] = self.covariance[original.span]
        self.covariance[:, block.span] = self.covariance[:, original.span]

    def add_dependent(self, block: Block, rows: Array, noise: Array) -> None:
        """Add a block whose error is `rows` times the state's, plus an independent noise."""
        cross = rows.dot(self.covariance)
        self.add(block)
        self.covariance[block.span] = np.hstack((cross, cross.dot(rows.T) + noise))
        self.covariance[:, block.span] = self.covariance[block.span].T

    def add_disturbance(self, block: Block, effect: Array) -> None:
        """Add a block that has just shifted the others; `effect` has a column for each element."""
        self.add(block)
        self.covariance[block.span, block.span] = 0.0
        effect = np.vstack((effect, np.eye(block.size)))
        self.covariance += effect.dot(block.prior).dot(effect.T)

    def remove(self, block: Block) -> None:
        """Marginalise a block. It keeps its value, and its covariance as the prior for a return."""
        if block in self:
            block.prior = self.marginal(block).copy()
            kept = np.r_[: block.span.start, block.span.stop : len(self.covariance)]
            self.covariance = self.covariance[np.ix_(kept, kept)]
            self.blocks.remove(block)
            self._index()

    def condition(self, block: Block) -> None:
        """Take a block to be exactly zero, and correct the others for that. It must leave next."""
        cross = self.covariance[:, block.span]
        gain = np.linalg.solve(cross[block.span], cross.T).T
        self.covariance = self.covariance - gain.dot(cross.T)
        self.correct(gain.dot(block.value))

    def marginal(self, block: Block) -> Array:
        return self.covariance[block.span, block.span] if block in self else block.prior

    def reset(self, block: Block, variances: Floats | float) -> None:
        """Give a block new variances, and no correlation with the others."""
        if block in self:
            self.covariance[block.span] = self.covariance[:, block.span] = 0.0
            self.inflate({block: variances})

    def forget(self, block: Block) -> None:
        """Put a block back to no correction, with its first variances."""
        block.correct(block.as_vector())
        block.prior = np.diag(block.variances)
        self.reset(block, block.variances)

    def inflate(self, variances: Mapping[Block, Floats | float]) -> None:
        """Add to the variances of those blocks that are in the state."""
        for block, added in variances.items():
            if block in self:
                self.covariance[block.span, block.span] += np.eye(block.size) * added

    def correct(self, error: Array) -> None:
        values = error.tolist()
        for block in self.blocks:
            block.correct(values[block.span])

    def restrict(self, gain: Array, moves: str) -> None:
        """Strip a gain of the directions that its measurement cannot observe."""

    def _index(self) -> None:
        start = 0
        for block in self.blocks:
            block.span = slice(start, start := start + block.size)
        self._members = set(self.blocks)
        self.identity = np.eye(start)
        self.process_noise = np.zeros(start)
        for block in self.blocks:
            self.process_noise[block.span] = block.process_noise
