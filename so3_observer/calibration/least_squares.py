"""Robust least squares over named unknowns: Gauss-Newton on SciPy's sparse factorisation.

scipy.optimize.least_squares solves a sparse problem's steps only iteratively, which takes minutes
where the unknowns differ as much in scale as a pose's do.

Each term's noise is measured as the fit goes (variance component estimation), and the result's
uncertainty comes as random draws of its error. Both cost only solves with the one factorisation.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..geometry import batch
from ..geometry.batch import Array

HELD, FREE = 0.0, np.inf  # as the sigma of a prior
ROBUST = 3.0  # sigmas of a group's root mean square, at which its weight has fallen markedly
CONVERGED = 0.3  # chi-square that a step gains, besides 1e-4 of all of it
SETTLED = 0.07  # share by which a noise level still changes
FIRST_REDUNDANCY = 3.0  # residuals that a noise's present level counts for
LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)  # of a step, tried in turn
RIDGE = 1e-12  # of the diagonal
PROBES, DRAWS = 4, 96  # the latter give a sigma to 7%
CORRELATION_TIME = 2.0  # s within which residuals may share their errors

State = dict[str, Array]
"""The unknowns by name, with a row for each owner. A rotation's row is a quaternion.

Those whose names begin alike up to a dot have the same owners, and are eliminated together.
"""


class Prior(NamedTuple):
    mean: Array
    sigma: Array  # of each component of a step; rotations step about the axes of their left frame


class Slope(NamedTuple):
    name: str
    rows: Array  # (groups): the row of that unknown
    jacobian: Array  # (groups, residuals, components)


class Term:
    """Groups of residuals, each of which is an outlier or not as a whole.

    `kinds` (groups, residuals) gives each residual its noise among `levels`, or -1 if it is absent.
    """

    convex = False  # whether even a gross outlier keeps some weight

    def __init__(self, times: Array, kinds: Array, levels: Sequence[float], least: Any) -> None:
        self.times, self.kinds = times, np.broadcast_to(kinds, (len(times), np.shape(kinds)[-1]))
        self.levels, self.least = np.array(levels, float), least  # With None, they stay as given.

    def evaluate(self, state: State) -> Iterator[Any]:
        """Yield the residuals, and then each Slope; so the residuals alone cost little."""
        raise NotImplementedError

    def scales(self) -> Array:
        return np.append(1.0 / self.levels, 0.0)[self.kinds]

    def lasting_errors(self, random: np.random.Generator) -> Array:
        """Return a draw of the errors that the fit absorbs, so that no residual shows them."""
        return np.zeros(self.kinds.shape)

    def weigh(self, residuals: Array) -> tuple[Array, Array]:
        """Return each group's robust weight and its cost: Cauchy's, or the pseudo-Huber one."""
        counts = np.maximum((self.kinds >= 0).sum(axis=1), 1)
        excess = ((residuals * self.scales()) ** 2).sum(axis=1) / counts / ROBUST**2
        if self.convex:
            return (1.0 + excess) ** -0.5, 2.0 * ROBUST**2 * counts * ((1.0 + excess) ** 0.5 - 1.0)
        return 1.0 / (1.0 + excess), ROBUST**2 * counts * np.log1p(excess)

    def widen(self, state: State) -> None:
        """Raise the levels to what a first guess leaves, so that nothing is an outlier yet."""
        sizes = np.abs(next(self.evaluate(state)))
        for kind in np.unique(self.kinds[self.kinds >= 0]):
            self.levels[kind] = max(self.levels[kind], np.percentile(sizes[self.kinds == kind], 80))

    def measure_noise(self, residuals: Array, redundancies: Array) -> float:
        """Set the levels by the residuals, and return the share by which they changed.

        A residual's redundancy is the share of its noise's variance that the fit leaves in it.
        """
        if self.least is None:
            return 0.0
        weights = self.weigh(residuals)[0][:, None] ** (3 if self.convex else 2)
        squares, expected = (
            np.bincount(self.kinds.ravel() + 1, (weights * part).ravel(), len(self.levels) + 1)[1:]
            + FIRST_REDUNDANCY
            for part in ((residuals * self.scales()) ** 2, redundancies)
        )
        before = self.levels
        self.levels = np.maximum(before * np.clip(squares / expected, 0.1, 10.0) ** 0.5, self.least)
        return float(np.abs(self.levels / before - 1.0).max())


class Problem:
    def __init__(self, priors: Mapping[str, Prior], terms: Sequence[Term]) -> None:
        self._priors, self._terms = priors, [term for term in terms if len(term.times)]
        self._columns: dict[str, Array] = {}  # -1 where it is held
        self._order: Array = None
        firsts: dict[str, int] = {}
        count, owners = 0, []
        for name, (_, sigma) in priors.items():
            free = sigma > HELD
            self._columns[name] = np.where(free, count + free.cumsum().reshape(free.shape) - 1, -1)
            first = firsts.setdefault(name.partition(".")[0], len(firsts) << 32)
            owners.append(first + np.nonzero(free)[0])
            count += int(free.sum())
        self._owners = np.unique(np.concatenate(owners), return_inverse=True)[1]
        self._prior_roots = 1.0 / self._gather({n: prior.sigma for n, prior in priors.items()})

    def solve(self, state: State, iterations: int, tick: Callable[[], object]) -> State:
        residuals = self._residuals(state)
        for _ in range(iterations):
            system = self._linearise(state)
            before, gradient = self._cost(state, residuals), system.jacobian.T @ system.residuals
            factor = self._factorise(system)
            step, least, gain = -factor(gradient), CONVERGED + 1e-4 * before, 0.0
            for length in LENGTHS if -gradient @ step > least else ():
                after = self._residuals(trial := self.moved(state, length * step))
                if (gain := before - self._cost(trial, after)) > 0.0:
                    state, residuals = trial, after
                    break
            probes = np.random.default_rng(0).normal(size=(len(system.residuals), PROBES))
            probes -= system.jacobian @ factor(system.jacobian.T @ probes)
            ends = np.cumsum([part.size for part in residuals])
            redundancies = np.split((probes**2).mean(axis=1), ends)
            changes = [
                term.measure_noise(part, own.reshape(part.shape))
                for term, part, own in zip(self._terms, residuals, redundancies)
            ]
            tick()
            if not gain > least and max(changes) < SETTLED:
                break
        return state

    def errors(self, state: State) -> State:
        """Return draws of each unknown's error, (draws, rows, components).

        Each is the fit's response to fresh noise, to the terms' lasting errors, and to the real
        residuals with a random sign for each stretch of time (a wild bootstrap).
        """
        system, random = self._linearise(state), np.random.default_rng(0)
        factor = self._factorise(system)
        times = np.concatenate([term.times.repeat(term.kinds.shape[1]) for term in self._terms])
        stretches = np.unique(times // CORRELATION_TIME, return_inverse=True)[1]
        scales = [term.scales() for term in self._terms]
        draws = np.zeros((DRAWS, len(self._owners) + 1))
        for chunk in np.split(np.arange(DRAWS), DRAWS // 8):
            noise = random.normal(size=(len(system.residuals), len(chunk)))
            signs = random.choice((-1.0, 1.0), (stretches.max() + 1, len(chunk)))
            noise[: len(times)] += signs[stretches] * system.residuals[: len(times), None]
            noise[: len(times)] += np.vstack(
                [
                    np.transpose([(term.lasting_errors(random) * own).ravel() for _ in chunk])
                    for term, own in zip(self._terms, scales)
                ]
            )
            draws[chunk, :-1] = factor(system.jacobian.T @ noise).T
        return {name: draws[:, columns] for name, columns in self._columns.items()}

    def cost(self, state: State) -> float:
        return self._cost(state, self._residuals(state))

    def moved(self, state: State, step: Array) -> State:
        padded = np.append(step, 0.0)
        return state | {
            name: stepped(state[name], padded[columns])
            for name, columns in self._columns.items()
            if (columns >= 0).any()
        }

    def _gather(self, parts: Mapping[str, Array]) -> Array:
        return np.concatenate([parts[name][at >= 0] for name, at in self._columns.items()])

    def _departures(self, state: State) -> Array:
        parts = {name: difference(state[name], *prior) for name, prior in self._priors.items()}
        return self._prior_roots * self._gather(parts)

    def _residuals(self, state: State) -> list[Array]:
        return [next(term.evaluate(state)) for term in self._terms]

    def _cost(self, state: State, residuals: list[Array]) -> float:
        costs = (term.weigh(part)[1].sum() for term, part in zip(self._terms, residuals))
        return float(sum(costs) + (self._departures(state) ** 2).sum())

    def _linearise(self, state: State) -> "_System":
        count, jacobians, residuals = len(self._owners), [], []
        for term in self._terms:
            part, *slopes = term.evaluate(state)
            roots = term.scales() * np.sqrt(term.weigh(part)[0])[:, None]
            slopes = [item for item in slopes if item.name in self._columns]
            columns = np.hstack([self._columns[item.name][item.rows] for item in slopes])
            values = np.concatenate([item.jacobian for item in slopes], axis=2) * roots[..., None]
            kept = (columns >= 0)[:, None, :] & (values != 0.0)
            starts = np.append(0, kept.sum(axis=2).cumsum())
            entries = (values[kept], np.broadcast_to(columns[:, None, :], kept.shape)[kept], starts)
            jacobians.append(sparse.csr_matrix(entries, (part.size, count)))
            residuals.append((part * roots).ravel())
        jacobian = sparse.vstack([*jacobians, sparse.diags(self._prior_roots, format="csr")], "csr")
        whitened = np.concatenate([*residuals, self._departures(state)])
        return _System(jacobian, whitened, jacobian.T.tocsr() @ jacobian)

    def _factorise(self, system: "_System") -> Callable[[Array], Array]:
        """Return a function that multiplies by the inverse of the information."""
        if self._order is None:
            self._order = _elimination_order(system.information, self._owners)
        order, count = self._order, len(self._order)
        scales = (system.information.diagonal()[order] + 1e-9) ** -0.5
        arrange = sparse.csr_matrix((scales, order, np.arange(count + 1)), (count, count))
        matrix = arrange @ system.information @ arrange.T + RIDGE * sparse.identity(count)
        factor = _symmetric_lu(matrix, "NATURAL")
        return lambda vectors: arrange.T @ factor.solve(arrange @ vectors)


class _System(NamedTuple):
    jacobian: Any  # sparse and whitened, with the priors' rows last
    residuals: Array
    information: Any


def stepped(values: Array, steps: Array) -> Array:
    if values.shape[-1] == steps.shape[-1]:
        return values + steps
    # The turn about z comes last, so that a large change of heading leaves the tilt's step whole.
    turns = batch.multiply(batch.exp(steps * (0.0, 0.0, 1.0)), batch.exp(steps * (1.0, 1.0, 0.0)))
    return batch.multiply(turns, values)


def difference(values: Array, mean: Array, like_step: Array) -> Array:
    if values.shape[-1] == like_step.shape[-1]:
        return values - mean
    return batch.log(batch.multiply(values, batch.inverse(mean)))


def sigmas(draws: Array) -> Array:
    return np.sqrt((draws**2).mean(axis=0))


def _symmetric_lu(matrix: Any, ordering: str) -> Any:
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _elimination_order(information: Any, owners: Array) -> Array:
    """Order the owners by minimum degree, which is far quicker than ordering every component."""
    count = len(owners)
    grouping = sparse.csr_matrix((np.ones(count), (owners, np.arange(count))))
    links = ((grouping @ abs(information) @ grouping.T) > 0.0).astype(float)
    ranks = _symmetric_lu(links + count * sparse.identity(links.shape[0]), "MMD_AT_PLUS_A").perm_c
    return np.argsort(ranks[owners], kind="stable")
