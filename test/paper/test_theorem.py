"""Seeded property tests of the paper's claims. A failure prints its counter-example."""

import numpy as np
import pytest

from so3_observer import (
    Geometry,
    InputError,
    Observer,
    Theorem,
    direction_matrix,
    error_function,
    error_vector,
)
from so3_observer.geometry import batch, so3
from so3_observer.paper.law import direction_error
from so3_observer.simulation import paper_example

SLACK = 1e-9


def cases(count=400):
    """Yield directions, weights, two attitudes and two vectors, with errors near 0 and pi too."""
    random = np.random.default_rng(2)
    for index in range(count):
        references = batch.unit(random.normal(size=(random.integers(2, 6), 3)))
        angle = (random.uniform(0, np.pi), 1e-4, np.pi - 1e-6, random.uniform(0, 1))[index % 4]
        estimate = batch.unit(random.normal(size=4))
        true = batch.multiply(batch.exp(angle * batch.unit(random.normal(size=3))), estimate)
        weights = random.uniform(0.1, 3.0, len(references))
        yield references, weights, true, estimate, *random.normal(size=(2, 3))


def test_lemma_1():
    for case in cases():
        _, _, quat, _, x, y = case
        G, rest = np.outer(x, y) + np.outer(y, x), np.eye(3) - batch.matrix(quat)
        axis, angle = batch.unit(batch.log(quat)), np.linalg.norm(batch.log(quat))
        expected = 2 * (np.trace(G) - axis @ G @ axis) * (1 - np.cos(angle))
        assert np.sum((G @ rest) * rest) == pytest.approx(expected, abs=SLACK), case


def test_lemma_2():
    for case in cases():
        references, weights, true, estimate, x, y = case
        G, R, Rbar = (
            direction_matrix(references, weights),
            batch.matrix(true),
            batch.matrix(estimate),
        )
        bounds = Geometry.along([0.0, 1.0], np.array([G, G]))
        c1, c2 = bounds.c1, bounds.c2
        psi, e_R, E2 = error_function(G, R, Rbar), error_vector(G, R, Rbar), np.sum((R - Rbar) ** 2)
        # (i): e_R is the gradient of Psi, and is what the observer computes from directions.
        ahead, behind = (
            error_function(G, R, Rbar @ batch.matrix(batch.exp(h * x))) for h in (1e-6, -1e-6)
        )
        assert (ahead - behind) / 2e-6 == pytest.approx(x @ e_R, abs=1e-6), case
        in_world, _ = direction_error(estimate, zip(references, references @ R, weights))
        assert np.allclose(Rbar.T @ in_world, e_R), case
        # (ii) and (iii)
        assert c1 * E2 / 4 - SLACK <= psi <= c2 * E2 / 4 + SLACK, case
        assert c1**2 * (1 - E2 / 8) * E2 / 2 - SLACK <= e_R @ e_R <= c2**2 * E2 / 2 + SLACK, case
        # (iv)
        Q = R @ Rbar.T
        T, skew = np.trace(Q) * np.eye(3) - Q, Q - Q.T
        assert -x @ T @ x <= -2 * (1 - E2 / 4) * (x @ x) + SLACK, case
        assert y @ T @ x <= 4 * np.linalg.norm(x) * np.linalg.norm(y) + SLACK, case
        assert skew[[2, 0, 1], [1, 2, 0]] @ x <= np.sqrt(2 * E2 * (x @ x)) + SLACK, case


def test_the_examples_constants():
    geometry = paper_example.geometry()
    k_r, k_gamma = geometry.design_gains(1.65 * 1.5)
    assert np.round([geometry.c1, geometry.c2, geometry.d, k_r], 2).tolist() == [1, 4, 1.14, 2.53]
    assert k_gamma == pytest.approx(15.125)


def test_every_mu_under_the_bound_makes_the_matrices_positive():
    random = np.random.default_rng(3)
    for _ in range(300):
        c1, extra, d, excess, k_gamma, rate = 10 ** random.uniform(-1, 1.5, 6)
        geometry = Geometry(c1, c1 + extra, d)
        theorem = Theorem(
            geometry, geometry.least_k_r() + excess, k_gamma, rate, random.uniform(0.01, 0.49)
        )
        for matrix in theorem.matrices(0.999 * theorem.mu_bound):
            assert matrix[0, 0] > 0 and np.linalg.det(matrix) > 0, theorem


def test_the_printed_bound_on_mu_admits_an_indefinite_m3():
    theorem = Theorem(Geometry(1.0, 4.0, 1.14), 2.53, 15.125, 2.3)
    printed = 0.05 * (0.55 * 2.53 - 1.14) / ((4 * 2.53 + 1.15) ** 2 + 4 * 2.53 * 0.1)
    assert np.linalg.det(theorem.matrices(0.999 * printed)[2]) < 0
    assert theorem.mu_bound < printed


def test_the_envelope_holds_from_the_certified_region():
    random = np.random.default_rng(4)
    rate_bound = np.linalg.norm(paper_example.rate(np.linspace(0, 10, 1000)), axis=1).max()
    G = direction_matrix(paper_example.references(np.zeros(1))[0], paper_example.WEIGHTS)
    runs = 0
    while runs < 6:
        theorem = Theorem(paper_example.geometry(), *random.uniform((2.4, 1), (8, 20)), rate_bound)
        quat, bias_error = so3.exp(random.normal(0, 0.4, 3)), random.normal(0, 1.5, 3)
        if theorem.contains(error_function(G, np.eye(3), batch.matrix(quat)), so3.norm(bias_error)):
            observer = Observer(theorem.k_r, theorem.k_gamma, quat, paper_example.BIAS - bias_error)
            rows = paper_example.run(observer, step=2e-3, duration=7.0)
            beta, sigma = theorem.envelope()
            z = np.linalg.norm(rows[:, 1:], axis=1)
            assert np.all(z <= beta * z[0] * np.exp(-sigma * rows[:, 0] / 2)), (
                theorem,
                quat,
                bias_error,
            )
            assert z[-1] < z[0] / 2
            runs += 1


def test_the_certified_angle_is_inside_the_region_and_at_most_a_right_angle():
    theorem = Theorem(Geometry(1.0, 4.0, 1.14), 3.0, 20.0, 2.0)
    worst_psi = 4.0 * (1 - np.cos(theorem.certified_angle(1.0)))
    assert theorem.contains(0.999 * worst_psi, 2.0) and not theorem.contains(1.01 * worst_psi, 2.0)
    assert theorem.certified_angle(5.0) == 0.0
    ideal = Theorem(Geometry(2.0, 2.0, 0.0), 1.0, 1e9, 0.0, a=0.499999)
    assert np.degrees(ideal.certified_angle(0.1)) == pytest.approx(90.0, abs=0.01)
    with pytest.raises(InputError, match=r"k_R > 2 d / c1\^2 = 2.28"):
        Theorem(Geometry(1.0, 4.0, 1.14), 2.0, 1.0, 1.0)


@pytest.mark.parametrize(("k_gamma", "column"), [(1.65, 1), (15.125, 3)])
def test_the_example_follows_the_exact_solution(k_gamma, column, shared, cli, tmp_path):
    exact = np.loadtxt(shared / "paper/example_exact.csv", delimiter=",", skiprows=1)
    gaps = []
    for step in (["--step", 1e-3], []):
        cli("paper-example", "--out", tmp_path, "--k-gamma", k_gamma, *step)
        ours = np.loadtxt(tmp_path / "errors.csv", delimiter=",", skiprows=1)[::10]
        assert np.allclose(ours[:, 0], exact[:, 0])
        gaps.append(np.abs(ours[:, 1:] - exact[:, column : column + 2]).max())
    assert gaps[1] < 5e-3 and gaps[1] < gaps[0] / 5
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
