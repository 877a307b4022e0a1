"""Robust least squares for the large fits: Levenberg-Marquardt on SciPy's sparse factorisation.

scipy.optimize.least_squares solves a sparse problem's steps only iteratively, which takes minutes
where the unknowns differ as much in scale as a pose's do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..geometry.batch import Array

CONVERGED = 1e-4  # of the cost
CAUCHY = 3.0  # typical residuals, at which a group's weight is a half
LEAST_NOISE = 1e-5  # rad
DAMPINGS = (1e-9, 1e-4, 1e-2, 1.0, 100.0)  # of the diagonal, tried in turn


class Problem(Protocol):
    """Residuals come in groups, (groups, size), each of which is an outlier or not as a whole."""

    def residuals(self, state: Any) -> Array: ...

    def jacobian(self, state: Any) -> Any: ...

    def moved(self, state: Any, step: Array) -> Any: ...

    def prior(self, state: Any) -> tuple[Array, Array]:
        """Return each unknown's information beforehand, and how far it is from that belief."""


class Solution(NamedTuple):
    state: Any
    sizes: Array  # each group's root mean square
    factor: Any  # of the information
    pulls: Any  # sparse; its rows add up to the gradient

    def covariance(self, unknowns: Array, clusters: Array | None = None) -> Array:
        """Return that of some unknowns. Rows of one of `clusters` may share their errors."""
        picked = np.zeros((self.factor.shape[0], len(unknowns)))
        picked[unknowns, np.arange(len(unknowns))] = 1.0
        columns = self.factor.solve(picked)
        if clusters is None:
            return columns[unknowns]
        rows = np.arange(len(clusters))
        effects = (sparse.csr_matrix((np.ones(len(rows)), (clusters, rows))) @ self.pulls) @ columns
        return columns[unknowns] + effects.T @ effects


def solve(
    problem: Problem, state: Any, iterations: int, tick: Callable[[], object] = lambda: None
) -> Solution:
    """The noise is measured from the residuals at each step, so the loss narrows as they shrink."""
    residuals = problem.residuals(state)
    for _ in range(iterations):
        squares = np.mean(residuals**2, axis=1)
        variance = max(float(np.median(squares)), LEAST_NOISE**2)
        weights = np.repeat(1.0 / (variance + squares / CAUCHY**2), residuals.shape[1])
        jacobian, (known, departure) = problem.jacobian(state), problem.prior(state)
        weighted = sparse.diags(weights) @ jacobian
        information = (jacobian.T @ weighted + sparse.diags(known)).tocsc()
        pulls = sparse.diags(residuals.ravel()) @ weighted
        gradient = weighted.T @ residuals.ravel() + known * departure
        cost = before = _cost(problem, state, residuals, variance)
        for damping in DAMPINGS:
            factor = _Factor(information + sparse.diags(damping * information.diagonal() + 1e-12))
            if damping == DAMPINGS[0]:
                undamped = factor
            trial = problem.moved(state, -factor.solve(gradient))
            after = problem.residuals(trial)
            if (cost := _cost(problem, trial, after, variance)) < before:
                state, residuals = trial, after
                break
        tick()
        if not before - cost > CONVERGED * before:
            break
    return Solution(state, np.sqrt(np.mean(residuals**2, axis=1)), undamped, pulls)


def block_rows(blocks: Array, columns: Array, width: int) -> Any:
    """Return a sparse matrix from (groups, rows, n) values and their (groups, n) columns."""
    groups, rows, count = blocks.shape
    indices = np.broadcast_to(columns[:, None, :], blocks.shape).ravel()
    starts = np.arange(groups * rows + 1) * count
    return sparse.csr_matrix((blocks.ravel(), indices, starts), (groups * rows, width))


def _cost(problem: Problem, state: Any, residuals: Array, variance: float) -> float:
    known, departure = problem.prior(state)
    losses = CAUCHY**2 * np.log1p(np.mean(residuals**2, axis=1) / variance / CAUCHY**2)
    return float(losses.sum() * residuals.shape[1] + known @ departure**2)


class _Factor:
    """Eliminates the least connected unknowns first, which is the Schur complement's order."""

    def __init__(self, information: Any) -> None:
        information = information.tocsc()
        self.shape = information.shape
        self._order = order = np.argsort(np.diff(information.indptr), kind="stable")
        self._factor = splu(information[order][:, order], "NATURAL", diag_pivot_thresh=0.0)

    def solve(self, vectors: Array) -> Array:
        result = np.empty_like(vectors)
        result[self._order] = self._factor.solve(vectors[self._order])
        return result
