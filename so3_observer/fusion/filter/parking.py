"""Blocks that have left the state, and keep their correlation with those that are in it.

A parked block costs nothing in an update. It is taken to depend on the state only through some
*anchors*, blocks of its own kind that are still there, and follows their corrections in one step
when it is asked for. That is the idea of the compressed EKF of Guivant and Nebot.
"""

import numpy as np

from ...geometry.batch import Array
from .blocks import Block


class Parking:
    """The joint Gaussian of some blocks, in the state or parked, as of the last `follow`."""

    def __init__(self) -> None:
        self.spans: dict[Block, slice] = {}  # in `covariance`
        self.covariance: Array = np.zeros((0, 0))
        self._mean: Array = np.zeros(0)

    def follow(
        self, active: list[Block], anchors: list[Block], mean: Array, covariance: Array
    ) -> None:
        """Take the present mean and covariance of the `active` blocks, and correct the others.

        The `anchors` are those active blocks that have changed only by measurements since the last
        call. A parked block gets its new value, and its covariance as its prior.
        """
        parked = [block for block in self.spans if block not in active]
        own, held = _indices(self.spans, parked), _indices(self.spans, anchors)
        now, old = _indices(_spans(active), anchors), self.covariance
        gain = np.linalg.solve(old[np.ix_(held, held)], old[np.ix_(held, own)]).T
        change = covariance[np.ix_(now, now)] - old[np.ix_(held, held)]
        among, cross = old[np.ix_(own, own)] + gain @ change @ gain.T, gain.dot(covariance[now])
        self._mean = np.concatenate(
            (self._mean[own] + gain.dot(mean[now] - self._mean[held]), mean)
        )
        self.covariance = np.block([[0.5 * (among + among.T), cross], [cross.T, covariance]])
        self.spans = _spans(parked + active)
        for block in parked:
            span = self.spans[block]
            block.value, block.prior = tuple(self._mean[span].tolist()), among[span, span].copy()

    def given(self, block: Block, active: list[Block]) -> tuple[Array, Array]:
        """Return a parked block's error as a gain on those of the active ones, and a noise."""
        held, span = _indices(self.spans, active), self.spans[block]
        cross = self.covariance[held, span]
        gain = np.linalg.solve(self.covariance[np.ix_(held, held)], cross).T
        return gain, self.covariance[span, span] - gain.dot(cross)

    def drop(self, block: Block) -> None:
        """Marginalise a block."""
        if block in self.spans:
            others = [other for other in self.spans if other is not block]
            kept = _indices(self.spans, others)
            self._mean, self.covariance = self._mean[kept], self.covariance[np.ix_(kept, kept)]
            self.spans = _spans(others)


def _spans(blocks: list[Block]) -> dict[Block, slice]:
    ends = np.cumsum([block.size for block in blocks]).tolist()
    return {block: slice(end - block.size, end) for block, end in zip(blocks, ends)}


def _indices(spans: dict[Block, slice], blocks: list[Block]) -> Array:
    return np.r_[(slice(0), *(spans[block] for block in blocks))]
