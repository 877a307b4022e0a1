"""The path that rviz shows: all of it, in a bounded number of points."""

import itertools
from math import dist
from typing import NamedTuple

from ..geometry.so3 import Floats

MAX_POINTS = 600
LEAST_STEP = 0.01  # m
COARSEST = 0.05  # of the scene's radius; rather than longer steps, the oldest part goes


class Step(NamedTuple):
    position: Floats
    colour: Floats
    piece: int  # a line joins only steps of one piece


class Trail:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._spacing, self._piece = LEAST_STEP, 0

    def add(self, position: Floats | None, colour: Floats, radius: float) -> None:
        """Without a position, the line breaks."""
        last = self.steps[-1] if self.steps else None
        if position is None:
            self._piece = last.piece + 1 if last else 0
        elif not last or last.piece != self._piece or dist(last.position, position) > self._spacing:
            self.steps.append(Step(position, colour, self._piece))
        if len(self.steps) > MAX_POINTS:
            lengths = [dist(a.position, b.position) for a, b in self.lines()]
            usual = sum(lengths) / max(len(lengths), 1)
            if 2.0 * usual < COARSEST * radius:
                self.steps, self._spacing = self.steps[::2], 2.0 * usual
            else:
                del self.steps[: MAX_POINTS // 10]

    def lines(self) -> list[tuple[Step, Step]]:
        return [(a, b) for a, b in itertools.pairwise(self.steps) if a.piece == b.piece]
