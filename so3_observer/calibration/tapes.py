"""Taped distances between markers: which of them can be right, and their term in the fit."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.batch import Array
from .doubts import SIGNIFICANT
from .fit import Fit
from .least_squares import Slope, State, Term, sigmas

TAPE_SIGMA, TAPE_SHARE = 0.003, 0.0005  # m for finding two centres, and of the length for sag
MAX_RATIO = 2.0  # between a tape and the survey; beyond it, the unit or an id is wrong


class Tape(NamedTuple):
    first: int
    second: int
    metres: float

    def __str__(self) -> str:
        return f"--distance {self.first} {self.second} {self.metres:g}"


class TapedDistances(Term):
    convex = True

    def __init__(self, tapes: Sequence[Tape], ids: Array) -> None:
        """`ids` are those of the markers' rows."""
        super().__init__(-10.0 * np.arange(1, len(tapes) + 1), np.zeros(1, int), [1.0], None)
        self._rows = np.searchsorted(ids, [tape[:2] for tape in tapes]).T
        self.metres = np.array([tape.metres for tape in tapes])
        self.sigmas = np.hypot(TAPE_SIGMA, TAPE_SHARE * self.metres)

    def scales(self) -> Array:
        return 1.0 / self.sigmas[:, None]

    def spans(self, positions: Array) -> Array:
        """Return the vector along each tape, from the markers' positions or their errors."""
        return positions[..., self._rows[1], :] - positions[..., self._rows[0], :]

    def evaluate(self, state: State) -> Iterator[Any]:
        spans = self.spans(state["marker.position"])
        lengths = np.linalg.norm(spans, axis=1, keepdims=True) + 1e-9
        yield lengths - self.metres[:, None]
        yield Slope("marker.position", self._rows[0], -(spans / lengths)[:, None])
        yield Slope("marker.position", self._rows[1], (spans / lengths)[:, None])


class Comparison(NamedTuple):
    agreeing: list[Tape]
    outliers: dict[Tape, float]  # with the length that the others give
    ratio: float  # of the agreeing tapes to the fit
    sigma: float  # of that ratio


def compare(fit: Fit, tapes: Sequence[Tape], scale_is_fixed: bool) -> Comparison:
    """Compare tapes with a fit that was made without them, so that a wrong one bends nothing.

    They must agree on one scale. That is the median's, and the fit's own breaks a tie.
    """
    term = TapedDistances(tapes, fit.ids)
    spans = term.spans(fit.state["marker.position"])
    lengths = np.linalg.norm(spans, axis=1) + 1e-9
    ratios = term.metres / lengths
    for tape, ratio, length in zip(tapes, ratios, lengths):
        if not 1.0 / MAX_RATIO < ratio < MAX_RATIO:
            raise InputError(
                f"{tape} cannot be right: the survey finds {length:.2f} m. Check the ids, and "
                "that it and --size are in metres"
            )
    draws = (term.spans(fit.errors["marker.position"]) * spans).sum(axis=2) / lengths**2
    own = term.sigmas / lengths
    if scale_is_fixed:
        common, spreads = 1.0, np.hypot(sigmas(draws), own)
    else:
        by_size = np.argsort(ratios)
        middle = min(by_size[[(len(tapes) - 1) // 2, len(tapes) // 2]], key=abs(ratios - 1.0).item)
        common = ratios[middle]
        spreads = np.sqrt(sigmas(draws - draws[:, [middle]]) ** 2 + own**2 + own[middle] ** 2)
    agrees = np.abs(ratios - common) < SIGNIFICANT * spreads
    weights = agrees / (sigmas(draws - fit.errors["size"][:, 0]) ** 2 + own**2)
    total = weights.sum() + 1e-12
    return Comparison(
        [tape for tape, ok in zip(tapes, agrees) if ok],
        {tape: common * length for tape, length, ok in zip(tapes, lengths, agrees) if not ok},
        float(weights @ ratios / total),
        float(total**-0.5),
    )
