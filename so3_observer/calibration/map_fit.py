"""Finds a camera's mounting, lever arm and time offset from a marker map, level or not."""

import itertools
from collections.abc import Callable, Mapping
from math import degrees

import numpy as np

from ..errors import InputError
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..storage.marker_map import Marker
from .map_model import (
    FORCE_BIAS,
    GYRO_BIAS,
    GYRO_SCALES,
    LEVER_ARM,
    MOUNTING,
    OFFSET,
    SHARED,
    MapModel,
    Rays,
    State,
)
from .recording import CameraRecording
from .rig_fit import RigFit, gyro_is_off, noise_of
from .single_poses import camera_pose
from .sparse_fit import solve
from .turning import LEAST_PAIRS, MAX_GAP, Turning, from_turning

WINDOW = 1.0  # s; a common IMU drifts by less than a line of sight's noise in this time
LEAST_IMAGES, LEAST_WINDOWS = 3, 8  # in a window, and in all
MAX_RAYS, MAX_IMAGE_RAYS = 30_000, 48
MARGIN = 0.015  # s around an image in which the IMU must be whole
LEVER_SIGMA, FORCE_BIAS_SIGMA = 0.3, 0.2  # m and m/s^2, beforehand
SOUND_GYRO, ANY_GYRO = 0.003, 0.3  # the sigma of its matrix's elements, beforehand
ITERATIONS = 15


def fit_to_map(
    imu: Array, camera: CameraRecording, markers: Mapping[int, Marker], tick: Callable[[], object]
) -> RigFit:
    times, poses, points, rays = _posed_images(camera, markers)
    enough = len(times) >= LEAST_PAIRS
    guess = from_turning(imu, times, poses[:, :4], camera.clock_offset) if enough else None
    if guess is None:
        raise InputError(
            f"only {len(times)} images of {camera.name!r} show four mapped points, or too few of "
            "them have IMU samples around them. A marker gives four if the map has its size and "
            "orientation; `so3-observer survey` makes such a map"
        )
    imu = np.column_stack([imu[:, 0], imu[:, 1:4] @ guess.gyro_matrix.T, imu[:, 4:]])
    windows = _windows(imu[:, 0], times + guess.offset, sum(map(len, rays)))
    if len(windows) < LEAST_WINDOWS:
        raise InputError(
            f"only {len(windows)} stretches of {WINDOW:g} s have both images and unbroken IMU "
            f"samples; it takes {LEAST_WINDOWS}"
        )
    chosen = [(number, index) for number, window in enumerate(windows) for index in window]
    table = Rays(
        np.concatenate([np.full(len(rays[index]), times[index]) for _, index in chosen]),
        np.concatenate([np.full(len(rays[index]), number) for number, index in chosen]),
        *(np.concatenate([parts[index] for _, index in chosen]) for parts in (points, rays)),
    )
    middles = np.array([times[window].mean() for window in windows]) + guess.offset
    model = MapModel(imu, table, middles, guess.quat_imu_camera)
    state = _first_state(model, imu, guess, windows, times + guess.offset, poses)
    model.sigmas[LEVER_ARM], model.sigmas[FORCE_BIAS] = LEVER_SIGMA, FORCE_BIAS_SIGMA
    model.sigmas[OFFSET] = 1e12
    for model.sigmas[GYRO_SCALES] in (ANY_GYRO, SOUND_GYRO):
        solution = solve(model, state, ITERATIONS, tick)
        state = solution.state
        covariance = solution.covariance(np.arange(SHARED), np.repeat(table.windows, 3))
        sigmas = np.abs(covariance.diagonal()) ** 0.5
        gyro_matrix = (np.eye(3) + state.shared[GYRO_SCALES].reshape(3, 3)) @ guess.gyro_matrix
        if off := gyro_is_off(gyro_matrix, sigmas[GYRO_SCALES].reshape(3, 3)):
            break
    errors, up = model.residuals(state), model.up(state.shared)
    return RigFit(
        model.mounting(state.shared),
        covariance[MOUNTING, MOUNTING],
        {"camera": (state.shared[OFFSET], sigmas[OFFSET])},
        gyro_matrix if off else None,
        residual := float(np.median(np.linalg.norm(errors, axis=1))),
        noise_of(errors, np.unique(table.points, axis=0, return_inverse=True)[1].ravel()),
        {"median residual after": f"{degrees(residual):.3f} deg on lines of sight"},
        (state.shared[LEVER_ARM], sigmas[LEVER_ARM].max()),
        up,
    )


def up_in_map(imu: Array, times: Array, quats_map_imu: Array) -> so3.Vector:
    """Return the mean specific force in the map's axes: the rig's own accelerations average out."""
    nearest = np.minimum(np.searchsorted(imu[:, 0], times), len(imu) - 1)
    close = np.abs(imu[nearest, 0] - times) < MAX_GAP
    return so3.unit(
        batch.rotate(quats_map_imu[close], imu[nearest[close], 4:]).sum(axis=0).tolist()
    )


def _posed_images(
    camera: CameraRecording, markers: Mapping[int, Marker]
) -> tuple[Array, Array, list[Array], list[Array]]:
    """Return the images that give a pose: times, (quaternion, position), points and rays."""
    corners = {id_: marker.corners() for id_, marker in markers.items()}
    times, poses, all_points, all_rays = [], [], [], []
    for shot in camera.shots:
        points: list[so3.Floats] = []
        rays: list[Array] = []
        for id_, five in zip(shot.ids, shot.rays):
            if id_ in markers and len(points) < MAX_IMAGE_RAYS:
                whole = corners[id_] and not np.isnan(five[1, 0])
                points += corners[id_] if whole else [markers[id_].position]
                rays += list(five[1:] if whole else five[:1])
        arrays = np.array(points), np.array(rays, float)
        if len(points) >= 4 and (pose := camera_pose(*arrays)):
            times.append(shot.time)
            poses.append((*pose[0], *pose[1]))
            all_points.append(arrays[0])
            all_rays.append(arrays[1])
    return np.array(times), np.reshape(poses, (-1, 7)), all_points, all_rays


def _windows(stamps: Array, times: Array, rays: int) -> list[Array]:
    """Return the images of each window. None spans a gap in the IMU."""
    steps = np.diff(stamps)
    ends = stamps[np.flatnonzero(steps > max(MAX_GAP, 2.5 * np.median(steps)))]
    starts = np.append(stamps[0], stamps[np.searchsorted(stamps, ends, "right")])
    windows = []
    for start, end in zip(starts, np.append(ends, stamps[-1])):
        edges = np.linspace(start + MARGIN, end - MARGIN, max(round((end - start) / WINDOW), 1) + 1)
        cuts = np.searchsorted(times, edges)
        windows += [np.arange(a, b) for a, b in itertools.pairwise(cuts) if b - a >= LEAST_IMAGES]
    every = rays // MAX_RAYS + 1
    return [window[:: max(min(every, len(window) // 6), 1)] for window in windows]


def _first_state(
    model: MapModel, imu: Array, guess: Turning, windows: list[Array], times: Array, poses: Array
) -> State:
    """Start each window from the image that agrees best with its others, by the gyro."""
    shared = np.zeros(SHARED)
    shared[OFFSET], shared[GYRO_BIAS] = guess.offset, guess.bias
    quats_map_imu = batch.multiply(poses[:, :4], so3.inverse(guess.quat_imu_camera))
    model.quat_map_level = so3.between((0.0, 0.0, 1.0), up_in_map(imu, times, quats_map_imu))
    frames = batch.multiply(quats_map_imu, batch.inverse(model.gyro_attitudes(shared, times)))
    quats, motions = [], []
    for window in windows:
        apart = np.sqrt(np.maximum(1.0 - (frames[window] @ frames[window].T) ** 2, 0.0))
        middle = times[window].mean(keepdims=True)
        frame = frames[window[apart.sum(axis=1).argmin()]]
        quats.append(batch.multiply(frame, model.gyro_attitudes(shared, middle)[0]))
        motions.append((*np.median(poses[window, 4:], axis=0), 0.0, 0.0, 0.0))
    return State(shared, np.array(quats), np.array(motions))
