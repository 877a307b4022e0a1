"""Measures the estimate's accuracy: how well each marker was predicted before it was used."""

from math import inf
from statistics import median_high

import numpy as np

from ..fusion.aiding.markers.camera import Comparison
from ..fusion.tuning import STEP

EDGES = np.geomspace(1e-5, 100.0, 800)  # rad or m


class Percentiles:
    """Of a heading's and a position's figures over a run, in constant memory."""

    def __init__(self) -> None:
        self._histograms = np.zeros((2, len(EDGES)))

    def add(self, row: int, value: float, weight: float = 1.0) -> None:
        self._histograms[row, min(np.searchsorted(EDGES, value), len(EDGES) - 1)] += weight

    def ninetieth(self) -> tuple[float, float]:
        """Return the 90th percentile of each; zero where nothing was added."""
        heading, position = (
            float(EDGES[np.searchsorted(below, 0.9 * below[-1])] * (below[-1] > 0.0))
            for below in self._histograms.cumsum(axis=1)
        )
        return heading, position


class PredictionErrors(Percentiles):
    """An image stands for the time since the last, so the end of a blind stretch counts most."""

    def __init__(self) -> None:
        super().__init__()
        self._time = -inf

    def add_image(self, comparison: Comparison, variance: float) -> None:
        """`variance` is the camera's noise on each axis, in rad^2."""
        prediction, used = comparison.prediction, np.array(comparison.passed)
        elapsed = prediction.frame.time - self._time
        if not used.any() or 0.0 <= elapsed < STEP:
            return
        self._time, innovation = prediction.frame.time, comparison.innovation
        if not 0.0 < elapsed < inf:
            return
        if not prediction.state.placed:  # The whole miss is the attitude's, on two axes.
            self.add(0, median_high(prediction.errors[used]) / 2.0**0.5, elapsed)
            return
        # One angle cannot tell the heading's error from the position's; they share it as expected.
        expected = 2.0 * (innovation.explained[:: prediction.groups] + variance)
        squares = prediction.errors**2 * abs(innovation.uncertainty[2, 2]) / expected
        self.add(0, median_high(squares[used]) ** 0.5, elapsed)
        # How far from its predicted place each marker was seen, by its bearing and its size.
        slopes = innovation.jacobian[:, 3:6].reshape(len(used), -1, 3)
        residuals = innovation.measurement.residual.reshape(len(used), -1, 1)
        across = slopes.swapaxes(1, 2)
        shifts = np.linalg.solve(across @ slopes + 1e-10 * np.eye(3), across @ residuals)
        self.add(1, median_high(np.square(shifts[used]).sum(axis=(1, 2))) ** 0.5, elapsed)
