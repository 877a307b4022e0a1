"""What each picture alone says of the camera's pose against a landmark: a marker, or the map."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ..geometry import batch, so3
from ..geometry.alignment import GRAVITY_WEIGHT, wahba
from ..geometry.batch import Array
from ..storage.marker_map import Marker
from .recording import Recording
from .single_poses import Squares, camera_pose, inverted, pose_matrix
from .views import Views, groups

MAP = -1  # the landmark that all known markers make together
LEAST_SIGMA = 0.02  # rad, and as a share of the distance
TILT_NOISE = 0.002  # rad; over a marker's apparent size, it gives the error of its orientation
MAX_POINTS = 48
SHAKE_TIME = 0.1  # s over which the accelerometer is smoothed, to stand for gravity


class RoughPoses(NamedTuple):
    cameras: Array
    times: Array  # by the camera's clock
    landmarks: Array  # a marker's id, or MAP
    quats: Array  # (n, 2, 4): two R_camera_landmark, which differ for a single flat marker
    penalties: Array  # (n, 2): chi-square against each
    sigmas: Array  # rad
    points: Array  # one point in the landmark's frame,
    seen_at: Array  # and the same in the optical frame

    def where(self, rows: Array) -> "RoughPoses":
        return RoughPoses(*(column[rows] for column in self))


def joined(parts: list[RoughPoses]) -> RoughPoses:
    return RoughPoses(*map(np.concatenate, zip(*parts)))


def of_squares(views: Views, squares: Squares, known: Mapping[int, Marker]) -> RoughPoses:
    """Return one pose for each view. The two arguments have the same rows."""
    T_landmark_marker = np.tile(np.eye(4), (len(views.ids), 1, 1))
    for id_, marker in known.items():
        T_landmark_marker[views.ids == id_] = pose_matrix(marker)
    rotations = (squares.poses @ inverted(T_landmark_marker)[:, None])[..., :3, :3]
    centres = squares.poses[:, 0, :3, 3]
    return RoughPoses(
        views.cameras,
        views.times,
        np.where(np.isin(views.ids, list(known)), MAP, views.ids),
        quats_of(rotations),
        squares.penalties(),
        LEAST_SIGMA + TILT_NOISE * np.linalg.norm(centres, axis=1) / squares.sizes,
        T_landmark_marker[:, :3, 3],
        centres,
    )


def of_map(views: Views, known: Mapping[int, Marker]) -> RoughPoses:
    """Return the poses of the pictures that have several markers, and four points of them."""
    centres, rows = views.centres(), []
    corners = {id_: marker.corners() for id_, marker in known.items()}
    for own in groups(views.pictures):
        pairs: list[Any] = []
        for row, id_ in zip(own, views.ids[own].tolist()):
            whole = zip(corners[id_], views.rays[row]) if views.has_corners[row] else None
            pairs += whole or [(known[id_].position + views.shifts[row], centres[row])]
        points, rays = np.swapaxes(pairs[:MAX_POINTS], 0, 1)
        if len(own) > 1 and len(points) >= 4 and (pose := camera_pose(points, rays)):
            back, middle = so3.inverse(pose[0]), points.mean(axis=0)
            rows.append((own[0], back, middle, so3.rotate(back, middle - pose[1])))
    return _table(views, rows)


def of_positions(views: Views, points: Array, places: Array, downs: Array | None) -> RoughPoses:
    """Each view has its marker's point, and the camera's place by the external positions.

    A picture needs two markers, or one and the direction of gravity in its optical frame.
    """
    centres, references, rows = views.centres(), batch.unit(points - places), []
    for own in groups(views.pictures):
        pairs = [(references[row], centres[row], 1.0) for row in own]
        if downs is not None:
            pairs.append((so3.DOWN, downs[own[0]], GRAVITY_WEIGHT))
        if len(pairs) > 1:
            rows.append((own[0], so3.inverse(wahba(pairs)), places[own[0]], so3.ZERO))
    return _table(views, rows)


def downs_in_camera(recording: Recording, views: Views, references: Array) -> Array:
    """Return gravity at each view, by the mounting under which the markers' elevations fit best."""
    imu, downs = recording.imu, np.zeros_like(references)
    forces = gaussian_filter1d(imu[:, 4:], SHAKE_TIME / np.median(np.diff(imu[:, 0])), axis=0)
    for number, camera in enumerate(recording.cameras):
        if not (own := views.cameras == number).any():
            continue
        ups = batch.unit(
            batch.interpolate_vectors(imu[:, 0], forces, views.times[own] + camera.offset)
        )
        quats = [camera.mounting[1]] if camera.mounting else []
        quats += Rotation.create_group("O").as_quat().tolist()
        trials = np.array([batch.rotate(so3.inverse(quat), -ups) for quat in quats])
        misses = (trials * views.centres()[own]).sum(axis=2) + batch.unit(references[own])[:, 2]
        downs[own] = trials[np.abs(misses).mean(axis=1).argmin()]
    return downs


def of_estimates(recording: Recording) -> RoughPoses:
    """Return the live estimates, as poses of the first camera that has a mounting."""
    number, camera = next(item for item in enumerate(recording.cameras) if item[1].mounting)
    assert camera.mounting
    table, (lever_arm, quat) = recording.estimates, camera.mounting
    quats, count = table[:, 1:5], len(table)
    return RoughPoses(
        np.full(count, number),
        table[:, 0] - camera.offset,
        np.full(count, MAP),
        batch.inverse(batch.multiply(quats, quat))[:, None].repeat(2, axis=1),
        np.zeros((count, 2)),
        LEAST_SIGMA + table[:, 8],
        table[:, 5:8] + batch.rotate(quats, lever_arm),
        np.zeros((count, 3)),
    )


def quats_of(rotations: Array) -> Array:
    flat = rotations.reshape(-1, 3, 3)
    quats = Rotation.from_matrix(flat).as_quat() if len(flat) else np.zeros((0, 4))
    return quats.reshape(*rotations.shape[:-2], 4)


def _table(views: Views, rows: list[tuple]) -> RoughPoses:
    firsts, count = np.array([row[0] for row in rows], int), len(rows)
    quats, points, seen_at = (
        np.reshape([row[column] for row in rows], (count, size))
        for column, size in ((1, 4), (2, 3), (3, 3))
    )
    return RoughPoses(
        views.cameras[firsts],
        views.times[firsts],
        np.full(count, MAP),
        quats[:, None].repeat(2, axis=1),
        np.zeros((count, 2)),
        np.full(count, LEAST_SIGMA),
        points,
        seen_at,
    )
