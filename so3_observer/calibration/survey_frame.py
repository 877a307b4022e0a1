"""Chooses the frame of a surveyed map: the external world, a level one, or a marker's own."""

from collections import defaultdict
from math import degrees, dist, radians

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..parameters.stage_settings import ObserverSettings
from .map_fit import up_in_map
from .recording import Recording
from .single_poses import inverted
from .survey_fit import Survey
from .survey_views import KeyFrame
from .turning import MAX_GAP

LEAST_FRAMES = 8
MAX_POSITION_GAP = 0.25  # s
MAX_CARRY = 1.0  # s
LEAST_SPREAD = 0.03  # m of the path across its longest direction, for it to fix a rotation
MAX_SCALE_ERROR, MAX_SCALE_SIGMA = 0.03, 0.002
LEAST_BASELINE = 0.04  # m
UPRIGHT = radians(45.0)  # a marker's x axis nearer to the vertical gives no heading


def gravity_up(
    survey: Survey, frames: list[KeyFrame], recording: Recording, settings: ObserverSettings
) -> so3.Floats | None:
    """Return the vertical in the survey's axes, if there is an IMU and a known mounting."""
    rows = [
        (
            frame.time + settings.camera_offset(frame.camera.frame) - settings.imu_time_offset,
            *so3.multiply(
                so3.from_matrix(pose[:3, :3].tolist()), so3.inverse(frame.camera.mounting[1])
            ),
        )
        for frame, pose in ((frames[index], pose) for index, pose in survey.cameras.items())
        if frame.camera.mounting
    ]
    if len(rows) < LEAST_FRAMES or len(recording.imu) < 2:
        return None
    table = np.array(sorted(rows))
    times, quats = _between_frames(recording.imu, table[:, 0], table[:, 1:], recording.bias)
    return up_in_map(recording.imu, times, quats) if len(times) else None


def stereo_scale(survey: Survey, frames: list[KeyFrame]) -> float | None:
    """Return the true distance between two cameras over the surveyed one, if that is well known.

    It is a better ruler than a marker, whose edges a detector finds a fraction of a pixel inside.
    """
    moments = defaultdict(list)
    for index, pose in survey.cameras.items():
        if mounting := frames[index].camera.mounting:
            moments[frames[index].time].append((mounting[0], pose[:3, 3]))
    pairs = [
        (dist(a[0], b[0]), dist(a[1], b[1])) for a, b, *_ in (m for m in moments.values() if m[1:])
    ]
    ratios = [true / found for true, found in pairs if min(true, found) > LEAST_BASELINE]
    if len(ratios) < 2 * LEAST_FRAMES:
        return None
    scale = float(np.median(ratios))
    sigma = 2.0 * np.median(np.abs(np.subtract(ratios, scale))) / len(ratios) ** 0.5
    return scale if sigma < MAX_SCALE_SIGMA else None


def level_frame(origin: Array, up: so3.Floats) -> Array:
    """Return T_new_old: z is up, and x lies along the origin marker's x, as far as it can."""
    along = (
        origin[:3, 0] if so3.norm(np.cross(origin[:3, 0], up)) > np.sin(UPRIGHT) else origin[:3, 1]
    )
    y = batch.unit(np.cross(up, along))
    pose = origin.copy()
    pose[:3, :3] = np.column_stack([np.cross(y, up), y, up])
    return inverted(pose)


def external_frame(
    survey: Survey, frames: list[KeyFrame], settings: ObserverSettings, up: so3.Floats | None
) -> tuple[Array, str, str] | None:
    """Return T_world_survey from the external positions, how well it fits, and any warning."""
    pairs = []
    for index, pose in survey.cameras.items():
        camera, time = frames[index]
        track = camera.positions
        time += settings.camera_offset(camera.frame) - settings.mocap_time_offset
        after = np.searchsorted(track[:, 0], time)
        if 0 < after < len(track) and track[after, 0] - track[after - 1, 0] < MAX_POSITION_GAP:
            near = track[after - 1 : after + 1]
            pairs.append((pose[:3, 3], [np.interp(time, near[:, 0], axis) for axis in near.T[1:4]]))
    if len(pairs) < LEAST_FRAMES:
        return None
    ours, theirs = np.swapaxes(pairs, 0, 1)
    spreads = np.linalg.svd(ours - ours.mean(axis=0), compute_uv=False) / len(ours) ** 0.5
    if spreads[0 if up else 1] < LEAST_SPREAD:
        return None
    weights, pose = np.ones(len(ours)), np.eye(4)
    for _ in range(5):
        a, b = (points - np.average(points, 0, weights) for points in (ours, theirs))
        profile = (b * weights[:, None]).T @ a / weights.sum()
        if up:  # Gravity settles the turn about a straight path, and counts for little otherwise.
            profile += 0.1 * LEAST_SPREAD**2 * np.outer((0.0, 0.0, 1.0), up)
        pose[:3, :3] = rotation = batch.nearest_rotation(profile)
        pose[:3, 3] = np.average(theirs - ours @ rotation.T, 0, weights)
        misses = np.linalg.norm(b - a @ rotation.T, axis=1)
        weights = 1.0 / (1.0 + (misses / (3.0 * np.median(misses) + 1e-9)) ** 2)
    scale = np.sum(weights @ (b * (a @ rotation.T))) / np.sum(weights @ (a * a))
    warning = ""
    if abs(scale - 1.0) > MAX_SCALE_ERROR:
        warning = f"the external path is {scale:.3f} times the surveyed one: is --size right?"
    elif up and (tilt := degrees(so3.angle_between(rotation @ up, so3.UP_FORCE))) > 5.0:
        warning = f"gravity is {tilt:.0f} degrees from the external world's down; check world_up"
    return pose, f"the path fits them to {1e3 * np.median(misses):.1f} mm", warning


def _between_frames(
    imu: Array, times: Array, quats: Array, bias: so3.Floats
) -> tuple[Array, Array]:
    """Carry the key frames' attitudes to the IMU's samples near them, by the gyro."""
    steps = np.diff(imu[:, 0], prepend=imu[0, 0])
    by_gyro = batch.accumulate(batch.exp((imu[:, 1:4] - bias) * steps[:, None]))
    gaps = np.cumsum(steps > MAX_GAP)
    nearest = np.searchsorted(0.5 * (times[1:] + times[:-1]), imu[:, 0])
    at_frame = np.minimum(np.searchsorted(imu[:, 0], times), len(imu) - 1)
    usable = (np.abs(imu[at_frame, 0] - times) < MAX_GAP)[nearest] & (
        gaps[at_frame][nearest] == gaps
    )
    usable &= np.abs(imu[:, 0] - times[nearest]) < MAX_CARRY
    frames = batch.multiply(quats, batch.inverse(batch.interpolate(imu[:, 0], by_gyro, times)))
    return imu[usable, 0], batch.multiply(frames[nearest], by_gyro)[usable]
