"""Whether the lens model fits the pictures. That depends on no other sensor, and on no mounting."""

from collections import defaultdict
from collections.abc import Sequence
from math import radians

import numpy as np

from ..geometry import so3
from ..geometry.poses import UNIT_CORNERS
from ..geometry.so3 import Floats
from ..models.resection import free_poses
from .samples import Posed
from .verdict import CLEARLY, SIGNIFICANT, Finding, Fit, accused

NOISE = radians(0.3)  # of a centre, with what a taped map adds
ONE_MARKER = 0.35  # of the misfit; a marker that has more of it explains it better
HARMLESS_FOCAL, HARMLESS_BEND = 0.05, 0.04  # self-calibration takes up the first
MAX_SQUARES = 300  # that are examined; the setting does not change in a run


class RectificationCheck:
    """Whether another detector's corners are of the raw or the rectified image.

    Under the wrong model, a marker's four rays fit no square.
    """

    def __init__(self) -> None:
        self.finding: Finding | None = None
        self._votes: list[int] = []  # 1 for the other model, -1 for the one that is set, or 0

    @property
    def is_done(self) -> bool:
        return bool(self.finding) or len(self._votes) >= MAX_SQUARES

    def add(self, as_set: Sequence[Floats], other: Sequence[Floats], is_rectified: bool) -> None:
        """Take one marker's rays under both models."""
        first, second = map(_square_misfit, (as_set, other))
        self._votes.append(int(first > CLEARLY * second) - int(second > CLEARLY * first))
        votes, count = sum(self._votes), sum(map(abs, self._votes))
        if votes > max(SIGNIFICANT * count**0.5, 0.5 * count):
            self.finding = Finding(
                "camera_model",
                "the lens model does not fit the detections: the markers are square only if the "
                f"detector ran on {'raw' if is_rectified else 'rectified'} images. Set "
                f"detections_rectified:={'false' if is_rectified else 'true'}",
            )


def _square_misfit(rays: Sequence[Floats]) -> float:
    """Return the best pose's mean miss, as a share of the marker's apparent size."""
    square, seen = np.pad(UNIT_CORNERS, ((0, 0), (0, 1))), np.array(rays)
    cost = free_poses(square, seen, so3.IDENTITY)[0].rows.chords
    return float(np.linalg.norm(cost) / (np.linalg.norm(seen - seen.mean(axis=0)) + 1e-12)) + 1e-4


def lens_fault(samples: Sequence[Posed], quat_imu_camera: Floats) -> Finding | None:
    """Fit a focal length and a radial term to what each picture's best pose leaves."""
    axis, blocks = np.array(so3.rotate(quat_imu_camera, (0.0, 0.0, 1.0))), []
    by_marker: dict[int, float] = defaultdict(float)
    for sample, pose, _ in samples:
        # Only the centres count, since blur and boxes in place of corners bend the shapes.
        counts = [len(view.corner_rays) or 1 for view in sample.views]
        owners = np.repeat(np.arange(len(counts)), counts)[: len(pose.rays)]
        means = 1.0 * (owners == np.unique(owners)[:, None])
        means /= means.sum(axis=1, keepdims=True)
        if (freedom := 2 * len(means) - pose.rows.jacobians.shape[2]) < 1:
            continue
        cosines, rotation = (pose.rays @ axis)[:, None], np.array(so3.matrix(pose.quat_xyzw))
        inward = np.cross(pose.rays, axis) @ rotation.T * cosines
        tangents_squared = 1.0 / np.maximum(cosines, 0.5) ** 2 - 1.0
        table = np.stack([pose.rows.residuals, inward, inward * tangents_squared], 2)
        table = np.tensordot(means, table, 1).reshape(-1, 3)
        basis = np.linalg.qr(np.tensordot(means, pose.rows.jacobians, 1).reshape(len(table), -1))[0]
        blocks.append((table := (table - basis @ (basis.T @ table)) / NOISE, freedom))
        for view, miss in zip(sample.views, table[:, 0].reshape(-1, 3)):
            by_marker[view.id] += miss @ miss
    if len(blocks) < len(samples) / 4 or not blocks:
        return None
    if len(by_marker) > 4 and max(by_marker.values()) > ONE_MARKER * sum(by_marker.values()):
        return None
    # A picture with a wrong marker must not outweigh the rest.
    sizes = np.array([np.sum(table[:, 0] ** 2) / rows for table, rows in blocks]) + 1e-12
    weights = np.minimum(1.0, 2.0 * np.median(sizes) / sizes)
    sums = np.tensordot(weights, [table.T @ table for table, _ in blocks], 1)
    slopes, gradient, sound = sums[1:, 1:] + 1e-9 * np.eye(2), sums[1:, 0], sums[0, 0]
    focal, both = gradient[0] / slopes[0, 0], np.linalg.solve(slopes, gradient)
    faults = {
        "focal": Fit(sound - focal * gradient[0], 1),
        "bend": Fit(sound - both @ gradient, 2),
    }
    # The map's errors are the same in every picture, so many pictures count for no more than one.
    rows = int(sum(rows for _, rows in blocks))
    share = min(2.0 * len(by_marker) / rows, 1.0)
    faults = {name: fit._replace(misfit=share * fit.misfit) for name, fit in faults.items()}
    found = accused(share * sound, faults, max(round(share * rows), 1), 0.0)
    if found[:1] == ["bend"] and abs(both[1]) > HARMLESS_BEND:
        cure = (
            "If another detector ran on unrectified pictures, set detections_rectified:=false"
            if both[1] > 0.0
            else "If the pictures are rectified already, set rectified:=true"
        )
        return Finding(
            "camera_model",
            f"the lens model does not fit the pictures: a radial distortion of {-both[1]:+.2f} is "
            f"left. {cure}; else calibrate the lens again",
        )
    if "focal" in found and abs(focal) > HARMLESS_FOCAL:
        return Finding(
            "camera_model",
            f"the camera sees the markers {1.0 + focal:.2f} times as far apart as they are: "
            "either its intrinsics do not belong to these pictures, or the positions are wrong. "
            "Calibrate the lens at this size, and check the map",
        )
    return None
