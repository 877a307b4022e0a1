"""The numerical example of the paper, in its own frames and numbers."""

from math import pi

import numpy as np

from ..errors import InputError
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..paper.law import Observer
from ..paper.theorem import Geometry, direction_matrix

DURATION = 10.0
FEATURES = np.array([[5.0, 0.0, 1.0], [7.0, -2.0, 0.0]])
WEIGHTS = (1.0, 1.0, 2.0)
BIAS = (1.0, 0.5, -1.0)
STEP = 1e-4  # s; the gap to the continuous solution is in proportion to it
OUTPUT_STEP = 0.01


def references(times: Array) -> Array:
    """Return (times, 3, 3): the directions to the two features from (t, 0, 0), and e3."""
    to_features = batch.unit(FEATURES - np.outer(times, (1.0, 0.0, 0.0))[:, None])
    return np.concatenate([to_features, np.tile((0.0, 0.0, 1.0), (len(times), 1, 1))], axis=1)


def attitude(times: Array) -> Array:
    about_x, about_z = (batch.exp(np.outer(times, axis)) for axis in np.eye(3)[[0, 2]])
    return batch.multiply(batch.multiply(about_x, about_z), about_x)


def rate(times: Array) -> Array:
    sine, cosine = np.sin(times), np.cos(times)
    return np.column_stack([1.0 + cosine, sine - sine * cosine, cosine + sine**2])


def geometry() -> Geometry:
    times = np.linspace(0.0, DURATION, 2001)
    return Geometry.along(times, direction_matrix(references(times), WEIGHTS))


def run(observer: Observer, step: float = STEP, duration: float = DURATION) -> Array:
    """Drive an observer through the example; return rows of (t, |E_R|, |e_gamma|)."""
    if not 1e-6 <= step <= OUTPUT_STEP:
        raise InputError(f"the step must be from 1e-6 to {OUTPUT_STEP} s, not {step:g}")
    substeps = round(OUTPUT_STEP / step)
    step = OUTPUT_STEP / substeps
    rows = []
    for index in range(round(duration / OUTPUT_STEP) + 1):
        start = index * OUTPUT_STEP
        difference = batch.matrix(attitude([start])[0]) - so3.matrix(observer.quat_xyzw)
        rows.append(
            (start, np.linalg.norm(difference), so3.norm(so3.subtract(BIAS, observer.bias)))
        )
        times = start + step * np.arange(1, substeps + 1)
        world = references(times)
        body = batch.rotate(batch.inverse(attitude(times))[:, None], world)
        gyros = rate(times - step / 2) + BIAS
        for gyro, s, b in zip(gyros.tolist(), world.tolist(), body.tolist()):
            observer.propagate(gyro, step)
            observer.correct(list(zip(s, b, WEIGHTS)), step)
    return np.array(rows)


def first_guess(k_r: float, k_gamma: float) -> Observer:
    """Return the observer as the example starts it: 90 degrees off, with no bias."""
    return Observer(k_r, k_gamma, so3.exp((pi / 2, 0.0, 0.0)))
