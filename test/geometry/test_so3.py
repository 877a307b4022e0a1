import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from so3_observer.geometry import batch, so3

RANDOM = np.random.default_rng(1)
QUATS = batch.unit(RANDOM.normal(size=(100, 3, 4)))
AXES = batch.unit(RANDOM.normal(size=(20, 3)))


def test_group_axioms():
    for a, b, c in QUATS:
        left, right = so3.multiply(so3.multiply(a, b), c), so3.multiply(a, so3.multiply(b, c))
        assert np.allclose(left, right, atol=1e-14)
        assert np.allclose(so3.multiply(a, so3.IDENTITY), a)
        assert np.allclose(so3.multiply(so3.IDENTITY, a), a)
        assert np.allclose(so3.multiply(a, so3.inverse(a)), so3.IDENTITY, atol=1e-14)
        product = np.array(so3.matrix(so3.multiply(a, b)))
        assert np.allclose(product, np.array(so3.matrix(a)) @ so3.matrix(b))
        assert np.allclose(product.T @ product, np.eye(3))
        assert np.linalg.det(product) == pytest.approx(1.0)


def test_agrees_with_scipy():
    for quat, vector, _ in QUATS:
        theirs = Rotation.from_quat(quat)
        assert np.allclose(so3.matrix(quat), theirs.as_matrix())
        assert np.allclose(so3.rotate(quat, vector[:3]), theirs.apply(vector[:3]))
        assert np.allclose(so3.log(quat), theirs.as_rotvec())
        assert so3.distance(so3.from_matrix(theirs.as_matrix()), quat) < 1e-12


@pytest.mark.parametrize(
    "angle", [0.0, 1e-200, 1e-12, 1e-8, 1e-4, 1.0, np.pi - 1e-4, np.pi - 1e-12]
)
def test_log_undoes_exp(angle):
    for vector in AXES * angle:
        assert np.allclose(so3.log(so3.exp(vector)), vector, rtol=1e-12, atol=0.0)
        turned = so3.turned(QUATS[0, 0], *vector)
        assert so3.distance(turned, so3.multiply(QUATS[0, 0], so3.exp(vector))) < 1e-14
    assert np.allclose(batch.log(batch.exp(AXES * angle)), AXES * angle, rtol=1e-12, atol=0.0)


def test_half_turns():
    for axis in [*AXES, *np.eye(3)]:
        quat = (*axis, 0.0)
        assert so3.distance(so3.exp(so3.log(quat)), quat) < 1e-12
        assert so3.distance(so3.from_matrix(so3.matrix(quat)), quat) < 1e-12
        assert np.allclose(so3.rotate(so3.between(axis, -axis), axis), -axis)


@pytest.mark.parametrize("count", [1, 2, 7, 64, 99])
def test_accumulate_is_the_running_product(count):
    product = so3.IDENTITY
    for step, accumulated in zip(QUATS[:count, 0], batch.accumulate(QUATS[:count, 0])):
        product = so3.multiply(product, step)
        assert np.allclose(accumulated, product)
