"""Finds the camera's mounting and the camera's and mocap's time offsets against the IMU."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import degrees, radians
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..reports.summary import Summary
from .mocap_model import CAMERA_OFFSET, GYRO_BIAS, MOCAP_OFFSET, MOUNTING, UNKNOWNS, RigModel
from .recording import MIN_SIGHTINGS, Recording, record

MIN_TURNING = 0.03  # rad/s of change in the rate
MIN_SHAKING = 0.005  # g
MAX_MOUNTING_SIGMA = radians(1.0)
MAX_OFFSET_SIGMA = 0.015  # s
MAX_RESIDUAL = radians(3.0)
# Sigmas of the gyro's scale errors, the accelerometer's bias and the world's tilt.
PRIORS = np.array([0.005] * 6 + [0.2] * 3 + [0.02] * 2)
GRAVITY_DOUBT = 3.0  # its errors last for seconds, so it counts for less than its scatter says
SEARCHED_OFFSETS = np.linspace(-0.5, 0.5, 21)  # s
SCALES = np.array(
    [0.01] * 3 + [0.005] * 2 + [0.003] * 9 + [0.05] * 3 + [0.005] * 2
)  # of a typical step


@dataclass
class _Fit:
    unknowns: Array
    covariance: Array


def calibrate(
    path: Path, parameters: Mapping[str, Any], progress: bool = False
) -> tuple[Summary, dict[str, Any]]:
    """Return the findings, and the parameters that the motion determines."""
    with Bag(path) as bag:
        recording = record(Playback(bag, parameters), progress)
    _require_motion(recording)
    model = RigModel(recording)
    if model.count < MIN_SIGHTINGS or model.count == len(model.weights):
        raise InputError(
            f"cannot calibrate: only {model.count} sightings have IMU samples and positions around "
            f"them; it takes {MIN_SIGHTINGS}"
        )
    fit = _fit(model, _first_guess(model, recording))
    summary = Summary(f"Calibration from {path.resolve().name}", warnings=list(bag.notes))
    imu_offset = parameters.get("imu_time_offset", 0.0)
    values = _judge_mounting(model, fit, recording.quat_imu_camera, summary)
    given, after = fit.unknowns.copy(), _residuals(model, fit.unknowns)
    for index, sensor in ((CAMERA_OFFSET, "camera"), (MOCAP_OFFSET, "mocap")):
        name, sigma = f"{sensor}_time_offset", fit.covariance[index, index] ** 0.5
        given[index] = parameters.get(name, 0.0) - imu_offset
        # Noise in the positions passes for motion, and gives a small sigma where there is none.
        only_noise = index == MOCAP_OFFSET and model.shaking() < max(2.0 * after[1], MIN_SHAKING)
        if sigma < MAX_OFFSET_SIGMA and not only_noise:
            values[name] = round(float(fit.unknowns[index]) + imu_offset, 5)
            summary.facts[name] = f"{1e3 * values[name]:+.1f} ms +- {1e3 * sigma:.1f}"
        else:
            summary.facts[name] = "not determined, and left as it is"
            verb = "Turn the rig to and fro" if sensor == "camera" else "Move the rig to and fro"
            summary.warnings.append(f"the motion does not determine {name}. {verb}, faster")
    if recording.quat_imu_camera:
        model.quat_imu_camera, given[MOUNTING] = recording.quat_imu_camera, 0.0
        summary.facts["median residual before"] = _describe(_residuals(model, given))
    summary.facts["median residual after"] = _describe(after)
    if after[0] > MAX_RESIDUAL:
        raise InputError(
            f"cannot calibrate: the best fit leaves {_describe(after)}; check the markers' "
            "positions, world_up and the units"
        )
    if not values:
        raise InputError("cannot calibrate: " + "; ".join(summary.warnings))
    return summary, values


def _require_motion(recording: Recording) -> None:
    imu = recording.imu
    span = max(round(0.2 / np.median(np.diff(imu[:, 0]))), 1)
    turning = np.linalg.norm(uniform_filter1d(imu[:, 1:4], span, axis=0).std(axis=0))
    if turning < MIN_TURNING:
        raise InputError(
            f"cannot calibrate: the rig is at rest, or turns steadily (its rate varies by "
            f"{turning:.3f} rad/s; it takes {MIN_TURNING}). Wave it about all three axes"
        )


def _first_guess(model: RigModel, recording: Recording) -> Array:
    """Try the 24 ways to mount a cube, and offsets of up to half a second."""
    unknowns = np.zeros(UNKNOWNS)
    unknowns[[CAMERA_OFFSET, MOCAP_OFFSET]] = recording.clock_offsets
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


def _fit(
    model: RigModel,
    unknowns: Array,
) -> _Fit:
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
    pulls = (jacobian * result.fun[:, None])[: -len(PRIORS)]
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
        return np.concatenate([errors.ravel(), full[-len(PRIORS) :] / PRIORS])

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


def _judge_mounting(
    model: RigModel, fit: _Fit, present: so3.Floats | None, summary: Summary
) -> dict[str, Any]:
    name, quat = "camera_rotation_xyzw", model.mounting(fit.unknowns)
    covariance = fit.covariance[MOUNTING, MOUNTING]
    variances, axes = np.linalg.eigh(covariance)
    sigma = abs(variances[-1]) ** 0.5
    if sigma > MAX_MOUNTING_SIGMA:
        summary.facts[name] = f"not determined (+- {degrees(sigma):.1f} deg), and left as it is"
        summary.warnings.append(
            "the motion does not determine the mounting about the IMU's axis "
            "({:.1f}, {:.1f}, {:.1f}). Turn the rig about the other axes too".format(*axes[:, -1])
        )
        return {}
    rounded = [round(float(value), 6) for value in quat]
    summary.facts[name] = f"{rounded} +- {degrees(sigma):.2f} deg"
    if present:
        change = np.array(so3.log(so3.multiply(quat, so3.inverse(present))))
        summary.facts["from the present mounting"] = f"{degrees(np.linalg.norm(change)):.2f} deg"
        if np.linalg.norm(change) < 3.0 * sigma:
            summary.facts["from the present mounting"] += ": within three sigma, so that is kept"
            rounded = [round(float(value), 6) for value in present]
    return {name: tuple(rounded)}


def _residuals(model: RigModel, unknowns: Array) -> list[float]:
    sizes = np.linalg.norm(model.errors(unknowns), axis=1)
    return [float(np.median(part)) for part in np.split(sizes, [model.count])]


def _describe(residuals: list[float]) -> str:
    return "{:.3f} deg on lines of sight, {:.3f} deg on gravity".format(*map(degrees, residuals))
