"""Rotations over arrays: quaternions are (..., 4) in x, y, z, w order and vectors (..., 3)."""

from typing import Any

import numpy as np

from . import so3

Array = Any  # a NumPy array; its generic form differs between the supported versions


def _components(array: Array) -> Array:
    return np.moveaxis(np.asarray(array, dtype=float), -1, 0)


def multiply(left: Array, right: Array) -> Array:
    return np.stack(so3.multiply(_components(left), _components(right)), axis=-1)


def inverse(quats_xyzw: Array) -> Array:
    return np.asarray(quats_xyzw) * (-1.0, -1.0, -1.0, 1.0)


def rotate(quats_xyzw: Array, vectors: Array) -> Array:
    return np.stack(so3.rotate(_components(quats_xyzw), _components(vectors)), axis=-1)


def matrix(quats_xyzw: Array) -> Array:
    return np.moveaxis(np.array(so3.matrix(_components(quats_xyzw))), (0, 1), (-2, -1))


_HAT = np.array([np.cross(axis, -np.eye(3)).ravel() for axis in np.eye(3)])


def hat(vectors: Array) -> Array:
    """Return the matrices [v]x, for which [v]x w = v x w."""
    return vectors.dot(_HAT).reshape(*vectors.shape, 3)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def exp(rotation_vectors: Array) -> Array:
    angle = np.linalg.norm(rotation_vectors, axis=-1, keepdims=True)
    # sinc(a / 2 pi) / 2 is sin(a/2)/a, without the division by zero.
    vector_part = rotation_vectors * 0.5 * np.sinc(angle / (2.0 * np.pi))
    return np.concatenate([vector_part, np.cos(0.5 * angle)], axis=-1)


def log(quats_xyzw: Array) -> Array:
    vector_part, w = quats_xyzw[..., :3], quats_xyzw[..., 3:]
    angle = 2.0 * np.arctan2(np.linalg.norm(vector_part, axis=-1, keepdims=True), np.abs(w))
    return vector_part * np.where(w < 0.0, -2.0, 2.0) / np.sinc(angle / (2.0 * np.pi))


def accumulate(steps_xyzw: Array) -> Array:
    """Return the running products q0, q0 q1, q0 q1 q2, ... by halving the problem."""
    products = np.array(steps_xyzw)
    if len(products) > 1:
        products[1::2] = accumulate(multiply(products[:-1:2], products[1::2]))
        products[2::2] = multiply(products[1:-1:2], products[2::2])
    return products


def interpolate(times: Array, quats_xyzw: Array, at: Array) -> Array:
    """Interpolate attitudes along the shorter arc; `at` is held within `times`."""
    before = np.clip(np.searchsorted(times, at, side="right") - 1, 0, len(times) - 2)
    fraction = np.clip((at - times[before]) / (times[before + 1] - times[before]), 0.0, 1.0)
    step = log(multiply(inverse(quats_xyzw[before]), quats_xyzw[before + 1]))
    return multiply(quats_xyzw[before], exp(step * fraction[..., None]))


def nearest_rotation(profiles: Array) -> Array:
    """Solve Wahba's problem: given sum(w s b^T), return the R that brings each b nearest its s."""
    left, _, right = np.linalg.svd(profiles)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def interpolate_vectors(times: Array, vectors: Array, at: Array) -> Array:
    """Interpolate rows linearly; `at` is held within `times`."""
    return np.column_stack([np.interp(at, times, column) for column in vectors.T])
