"""The quantities of the paper's Theorem 1, with its errata corrected (docs/theory.md).

Numbers in brackets are those of the paper's equations.
"""

from dataclasses import dataclass
from math import acos, sqrt

import numpy as np

from ..errors import InputError
from ..geometry.batch import Array

MARGIN = 0.9  # the paper's epsilon: how far inside each strict inequality a choice stays


def direction_matrix(references: Array, weights: Array) -> Array:
    """(7): G = sum of w_i s_i s_i^T for references (..., n, 3) and weights (n)."""
    references = np.asarray(references, dtype=float)
    return np.swapaxes(references, -1, -2) @ (np.asarray(weights)[..., None] * references)


def error_function(G: Array, R_true: Array, R_estimate: Array) -> float:
    """(13): Psi = <G E_R, E_R> / 2, with E_R = R_true - R_estimate (11)."""
    error = np.asarray(R_true) - R_estimate
    return 0.5 * float(np.sum((G @ error) * error))


def error_vector(G: Array, R_true: Array, R_estimate: Array) -> Array:
    """(15): e_R = (R^T G Rbar - Rbar^T G R)^vee."""
    product = np.transpose(R_true) @ G @ R_estimate
    skew = product - product.T
    return np.array([skew[2, 1], skew[0, 2], skew[1, 0]])


@dataclass(frozen=True)
class Geometry:
    """Bounds on G(t), (8) and (9):

    c1 = inf(l1 + l2), c2 = sup(l2 + l3), d = sup of dG/dt's spectral norm.
    """

    c1: float
    c2: float
    d: float

    @classmethod
    def along(cls, times: Array, G: Array) -> "Geometry":
        """Measure the bounds from two or more samples of G, (n, 3, 3), at increasing times."""
        steps = np.diff(times)
        if len(steps) == 0 or not np.all(steps > 0.0):
            raise InputError("the geometry needs two or more samples at increasing times")
        eigenvalues = np.linalg.eigvalsh(G)
        rates = np.abs(np.linalg.eigvalsh(np.diff(G, axis=0))).max(axis=1) / steps
        return cls(
            max(float(eigenvalues[:, :2].sum(axis=1).min()), 0.0),
            float(eigenvalues[:, 1:].sum(axis=1).max()),
            float(rates.max()),
        )

    def __post_init__(self) -> None:
        if not (0.0 <= self.c1 <= self.c2 * (1.0 + 1e-9) and self.d >= 0.0):
            raise InputError(f"a geometry needs 0 <= c1 <= c2 and d >= 0, not {self}")

    def least_k_r(self) -> float:
        """Return the value that k_R must exceed: 2 d / c1^2."""
        return 2.0 * self.d / self.c1**2 if self.c1 else float("inf")

    def least_k_gamma(self, bias_bound: float, a: float = MARGIN / 2) -> float:
        """(28): the value that k_gamma must exceed for |bias| <= bias_bound: B^2 / (a c1)."""
        return bias_bound**2 / (a * self.c1) if self.c1 else float("inf")

    def design_gains(self, bias_bound: float) -> tuple[float, float]:
        """Return (k_R, k_gamma) as the paper's example chooses them."""
        return self.least_k_r() / MARGIN, self.least_k_gamma(bias_bound) / MARGIN


@dataclass(frozen=True)
class Theorem:
    """Theorem 1 for one geometry and pair of gains. `rate_bound` is B_Omega in rad/s.

    With z = (|E_R|, |e_gamma|), a start for which `contains` holds gives
    |z(t)| <= beta |z(0)| exp(-sigma t / 2), which is (26).
    """

    geometry: Geometry
    k_r: float
    k_gamma: float
    rate_bound: float
    a: float = MARGIN / 2

    def __post_init__(self) -> None:
        least = self.geometry.least_k_r()
        if not self.k_r > least:
            raise InputError(f"Theorem 1 needs k_R > 2 d / c1^2 = {least:.4g}, not {self.k_r:g}")
        if not (0.0 < self.a < 0.5 and self.k_gamma > 0.0 and self.rate_bound >= 0.0):
            raise InputError("Theorem 1 needs 0 < a < 1/2, k_gamma > 0 and rate_bound >= 0")

    @property
    def _decay(self) -> float:
        return (1.0 - self.a) * self.geometry.c1**2 * self.k_r - self.geometry.d

    @property
    def _coupling(self) -> float:
        return self.geometry.c2 * self.k_r + self.rate_bound / 2.0

    @property
    def mu_bound(self) -> float:
        """(23): the bound on mu. Its third term has k_gamma where the paper prints k_R."""
        c1, c2, slack = self.geometry.c1, self.geometry.c2, 1.0 - 2.0 * self.a
        return min(
            sqrt(c1 / (4.0 * self.k_gamma)),
            self._decay / (2.0 * c2 * self.k_gamma),
            0.5 * slack * self._decay / (self._coupling**2 + c2 * self.k_gamma * slack),
        )

    def matrices(self, mu: float | None = None) -> tuple[Array, Array, Array]:
        """Return M1, M2 and M3. By default mu is half its bound, near the best sigma."""
        mu = self.mu_bound / 2.0 if mu is None else mu
        c1, c2 = self.geometry.c1, self.geometry.c2
        cross, corner = mu / sqrt(2.0), 1.0 / (2.0 * self.k_gamma)
        coupling = -mu * sqrt(2.0) * self._coupling
        first = self._decay / 2.0 - mu * c2 * self.k_gamma
        return (
            np.array([[c1 / 4.0, -cross], [-cross, corner]]),
            np.array([[c2 / 4.0, cross], [cross, corner]]),
            np.array([[first, coupling], [coupling, 2.0 * mu * (1.0 - 2.0 * self.a)]]),
        )

    def envelope(self, mu: float | None = None) -> tuple[float, float]:
        """(24): beta and sigma."""
        if mu is not None and not 0.0 < mu < self.mu_bound:
            raise InputError(f"mu must lie between 0 and {self.mu_bound:.4g}, not {mu:g}")
        first, second, third = (np.linalg.eigvalsh(matrix) for matrix in self.matrices(mu))
        return sqrt(second[1] / first[0]), float(third[0] / second[1])

    def contains(self, psi: float, bias_error: float) -> bool:
        """(25): whether a start with this Psi and |e_gamma| lies in the certified region."""
        return psi + bias_error**2 / (2.0 * self.k_gamma) <= 2.0 * self.a * self.geometry.c1

    def certified_angle(self, bias_bound: float) -> float:
        """(29): the initial attitude error, in radians, that is certified about any axis."""
        room = self.a * self.geometry.c1 - bias_bound**2 / self.k_gamma
        # |E_R|^2 < 8 room / c2, and |E_R|^2 = 4 (1 - cos angle)
        return acos(1.0 - 2.0 * max(room, 0.0) / self.geometry.c2)
