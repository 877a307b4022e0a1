"""Finds the camera's mounting and the camera's and mocap's time offsets against the IMU."""

from dataclasses import dataclass, replace
from math import degrees, inf
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry import batch, so3
from ..geometry.alignment import wahba
from ..geometry.batch import Array
from .mocap_model import (
    CAMERA_OFFSET,
    GYRO_BIAS,
    GYRO_SCALES,
    MOCAP_OFFSET,
    MOUNTING,
    UNKNOWNS,
    RigModel,
    symmetric,
)
from .recording import CameraRecording, Recording
from .rig_fit import LEAST_GYRO_ERROR, RigFit, gyro_is_off, noise_of
from .turning import LEAST_PAIRS, Turning, from_turning

MIN_SIGHTINGS = 30
MIN_SHAKING = 0.005  # g
ANY_GYRO = 0.3  # the sigma of its scale errors, once they are plain
GRAVITY_DOUBT = 3.0  # its errors last for seconds, so it counts for less than its scatter says
SEARCHED_OFFSETS = np.linspace(-0.5, 0.5, 21)  # s
SCALES = np.array(
    [0.01] * 3 + [0.005] * 2 + [0.003] * 9 + [0.05] * 3 + [0.005] * 2
)  # of a typical step


@dataclass
class _Fit:
    unknowns: Array
    covariance: Array


def fit_to_mocap(recording: Recording, camera: CameraRecording, given: dict[str, float]) -> RigFit:
    """`given` has the present offsets from the IMU, by sensor."""
    gyro_matrix, turning = np.eye(3), _turning(recording, camera)
    if turning and not np.array_equal(turning.gyro_matrix, gyro_matrix):
        gyro_matrix, imu = turning.gyro_matrix, recording.imu.copy()
        imu[:, 1:4] = imu[:, 1:4] @ gyro_matrix.T
        recording = replace(recording, imu=imu, bias=turning.bias)
    model = RigModel(recording, camera)
    if model.count < MIN_SIGHTINGS or model.count == len(model.weights):
        raise InputError(
            f"only {model.count} sightings of known markers have IMU samples and positions around "
            f"them; it takes {MIN_SIGHTINGS}. `so3-observer check` says what is missing"
        )
    fit = _fit(model, _first_guess(model, recording, camera))
    corrected = (np.eye(3) + symmetric(fit.unknowns[GYRO_SCALES])) @ gyro_matrix
    if np.abs(corrected - np.eye(3)).max() > 0.5 * LEAST_GYRO_ERROR:  # against the prior's pull
        model.priors[:6] = ANY_GYRO
        free = _fit(model, fit.unknowns)
        corrected = (np.eye(3) + symmetric(free.unknowns[GYRO_SCALES])) @ gyro_matrix
        off = gyro_is_off(corrected, symmetric(free.covariance.diagonal()[GYRO_SCALES] ** 0.5))
        fit = free if off else fit
    else:
        off = False
    unknowns, sigmas = fit.unknowns, np.abs(fit.covariance.diagonal()) ** 0.5
    after, quat = _residuals(model, unknowns), model.mounting(unknowns)
    noise = noise_of(model.errors(unknowns)[: model.count], model.ids)
    # Noise in the positions passes for motion, and gives a small sigma where there is none.
    if model.shaking() < max(2.0 * after[1], MIN_SHAKING):
        sigmas[MOCAP_OFFSET] = inf
    places, facts = {"camera": CAMERA_OFFSET, "mocap": MOCAP_OFFSET}, {}
    if camera.mounting:
        before, model.quat_imu_camera = unknowns.copy(), camera.mounting[1]
        before[MOUNTING], before[list(places.values())] = 0.0, [given[name] for name in places]
        facts["median residual before"] = _describe(_residuals(model, before))
    facts["median residual after"] = _describe(after)
    offsets = {name: (unknowns[index], sigmas[index]) for name, index in places.items()}
    covariance = fit.covariance[MOUNTING, MOUNTING]
    return RigFit(quat, covariance, offsets, corrected if off else None, after[0], noise, facts)


def _turning(recording: Recording, camera: CameraRecording) -> Turning | None:
    """Compare the gyro with the attitudes that two markers or more give the camera."""
    times, quats, track = [], [], camera.positions
    shift = camera.clock_offset - recording.mocap_offset
    places = np.array([shot.time + shift for shot in camera.shots])
    for shot, place in zip(
        camera.shots, batch.interpolate_vectors(track[:, 0], track[:, 1:4], places)
    ):
        pairs: list[tuple[so3.Floats, so3.Floats, float]] = []
        for id_, rays in zip(shot.ids, shot.rays):
            if (marker := recording.markers.get(id_)) is not None:
                row = min(np.searchsorted(marker[:, 0], shot.time + shift), len(marker) - 1)
                pairs.append((so3.unit((marker[row, 1:] - place).tolist()), rays[0].tolist(), 1.0))
        if len(pairs) >= 2:
            times.append(shot.time)
            quats.append(wahba(pairs))
    if len(times) < LEAST_PAIRS:
        return None
    return from_turning(recording.imu, np.array(times), np.array(quats), camera.clock_offset)


def _first_guess(model: RigModel, recording: Recording, camera: CameraRecording) -> Array:
    """Try the 24 ways to mount a cube, and offsets of up to half a second."""
    unknowns = np.zeros(UNKNOWNS)
    unknowns[[CAMERA_OFFSET, MOCAP_OFFSET]] = camera.clock_offset, recording.mocap_offset
    unknowns[GYRO_BIAS] = recording.bias
    model.weights[model.count :] = model.count / (len(model.weights) - model.count)

    def cost(quat: so3.Floats, trial: Array) -> float:
        model.quat_imu_camera = quat
        return float(np.mean(np.linalg.norm(model.errors(trial), axis=1) * model.weights))

    cube = sorted(Rotation.create_group("O").as_quat(), key=lambda quat: cost(quat, unknowns))
    polished = []
    for quat in cube[:3]:
        model.quat_imu_camera = quat
        turned, _ = _solve(model, unknowns, [0, 1, 2], np.sqrt(model.weights) / 0.05, 8)
        polished.append(model.mounting(turned))
    best = min(polished, key=lambda quat: cost(quat, unknowns))
    for index in (CAMERA_OFFSET, MOCAP_OFFSET):
        trials = unknowns + np.outer(SEARCHED_OFFSETS, np.eye(UNKNOWNS)[index])
        unknowns = min(trials, key=lambda trial: cost(best, trial))
    return unknowns


def _fit(model: RigModel, unknowns: Array) -> _Fit:
    """Solve in rounds, each with the noise and the outliers that the last one showed."""
    free = list(range(UNKNOWNS))
    for _ in range(3):
        for _ in range(2):
            sizes = np.linalg.norm(model.errors(unknowns), axis=1)
            sigmas = np.concatenate(
                [
                    np.full(len(part), np.median(part) + 1e-5)
                    for part in np.split(sizes, [model.count])
                ]
            )
            model.weights = 1.0 / (sigmas**2 + sizes**2 / 9.0)
            model.weights[model.count :] /= GRAVITY_DOUBT**2
        sigmas[model.count :] *= GRAVITY_DOUBT
        unknowns, result = _solve(model, unknowns, free, 1.0 / sigmas, 12)
    # Errors in one window are far from independent, so each window counts as one observation.
    jacobian = result.jac
    inverse = np.linalg.inv(jacobian.T @ jacobian + 1e-9 * np.eye(len(free)))
    pulls = (jacobian * result.fun[:, None])[: -len(model.priors)]
    by_window = np.array([np.bincount(np.repeat(model.windows, 3), pull) for pull in pulls.T])
    return _Fit(unknowns, inverse + inverse @ by_window @ by_window.T @ inverse)


def _solve(
    model: RigModel, start: Array, free: list[int], weights: Array, steps: int
) -> tuple[Array, Any]:
    def unknowns(change: Array) -> Array:
        full = start.copy()
        full[free] += change
        return full

    def residuals(change: Array) -> Array:
        full = unknowns(change)
        errors = model.errors(full) * weights[:, None]
        return np.concatenate([errors.ravel(), full[-len(model.priors) :] / model.priors])

    def jacobian(change: Array) -> Array:
        # Steps of a fixed, physical size, so that noise in the positions is not taken for slope.
        here = residuals(change)
        nudges = np.diag(0.2 * SCALES[free])
        return np.column_stack([(residuals(change + n) - here) / n.sum() for n in nudges])

    result = least_squares(
        residuals,
        np.zeros(len(free)),
        jacobian,
        loss="soft_l1",
        x_scale=10 * SCALES[free],
        max_nfev=steps,
        ftol=1e-4,
    )
    return unknowns(result.x), result


def _residuals(model: RigModel, unknowns: Array) -> list[float]:
    sizes = np.linalg.norm(model.errors(unknowns), axis=1)
    return [float(np.median(part)) for part in np.split(sizes, [model.count])]


def _describe(residuals: list[float]) -> str:
    return "{:.3f} deg on lines of sight, {:.3f} deg on gravity".format(*map(degrees, residuals))
