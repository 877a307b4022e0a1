"""Finding a lens that nothing gives: its first guess, and the verdict on the fitted one."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from math import radians

import numpy as np

from ..errors import InputError
from ..geometry.batch import Array
from ..summary import Summary
from ..vision.camera import Camera
from .fit import Fit
from .least_squares import sigmas
from .optics import Intrinsics
from .recorder import Recorder
from .recording import Recording, Shot
from .unknowns import Task
from .views import gather

MODELS = {"pinhole": "plumb_bob", "fisheye": "equidistant"}
HALF_VIEW = radians(48.0)  # across the picture's width: between a webcam's and a fisheye's
WIDEST_PINHOLE = radians(58.0)  # from the axis to the picture's side
CROWD, LEAST_PICTURES, MAX_PICTURES = 3, 10, 50  # markers in a picture, and such pictures
MAX_SIGMA = 0.01  # of the focal length


def any_lens(size: tuple[int, int]) -> Camera:
    """Return a model under which every pixel has a ray, so that the rays keep the pixels."""
    focal = 0.5 * max(size) / HALF_VIEW
    K = (focal, 0.0, 0.5 * (size[0] - 1), 0.0, focal, 0.5 * (size[1] - 1), 0.0, 0.0, 1.0)
    return Camera(size, K, (0.0,) * 4, "equidistant")


def with_first_lens(
    recording: Recording, task: Task, kind: str | None, tick: Callable[[], object]
) -> tuple[Recording, Task]:
    """Refine `any_lens` on the pictures with most markers, and remake the rays by the result."""
    lenses = recording.pipeline.lenses if isinstance(recording.pipeline, Recorder) else set()
    if not recording.cameras:
        return recording, task
    if len(recording.cameras) > 1 or len(lenses) != 1:
        raise InputError("--intrinsics takes the pictures of one camera, in one size")
    lens = first = next(iter(lenses))
    views = gather(recording.cameras)
    known = {id_: item for id_, item in task.known.items() if task.size_of or item.corners()}
    views = views if task.size_of else views.where(np.isin(views.ids, list(known)))
    crowded = np.flatnonzero(np.bincount(views.pictures) >= CROWD)
    if len(crowded) >= LEAST_PICTURES:
        views = views.where(np.isin(views.pictures, crowded[:: len(crowded) // MAX_PICTURES + 1]))
        # With no map, the part that most of these pictures share will do.
        alone = Task(
            {} if task.size_of else known, task.size_of or (lambda _: 0.0), False, lens=lens
        )
        lens = fitted_lens(Fit(replace(recording, imu=recording.imu[:0]), alone, views, tick))
    side = lens.ray((0.0, lens.K[5]))
    if (kind or ("pinhole" if side[2] > np.cos(WIDEST_PINHOLE) else "fisheye")) == "pinhole":
        lens = _as_pinhole(lens)
    camera = recording.cameras[0]
    shots = [
        shot for shot in (_seen_through(shot, first, lens) for shot in camera.shots) if shot.ids
    ]
    return replace(recording, cameras=[replace(camera, shots=shots)]), replace(task, lens=lens)


def fitted_lens(fit: Fit) -> Camera:
    assert isinstance(fit.corners.optics, Intrinsics)
    return fit.corners.optics.camera(fit.state["camera.lens"][0])


def judged_lens(fit: Fit, summary: Summary) -> Camera:
    """Return the lens, and note it with its sigmas; refuse one that the pictures do not fix."""
    lens, draws = fitted_lens(fit), fit.errors["camera.lens"][:, 0]
    assert fit.task.lens
    focal, aspect, right, down = fit.task.lens.K[0] * draws.T[:4]
    spreads = sigmas(np.column_stack([focal + aspect, focal - aspect, right, down]))
    if spreads.max() > MAX_SIGMA * lens.K[0]:
        raise InputError(
            f"the pictures fix the lens only to {spreads.max():.0f} pixels. Show the markers near "
            "and at a slant, in every corner of the picture; take a robot's camera off for that"
        )
    values = zip(("fx", "fy", "cx", "cy"), (lens.K[at] for at in (0, 4, 2, 5)), spreads)
    words = ", ".join(f"{name} {value:.2f} +- {sigma:.2f}" for name, value, sigma in values)
    summary.facts["lens"] = f"{lens.model}, in pixels: {words}"
    return lens


def _as_pinhole(fisheye: Camera) -> Camera:
    """Return the pinhole whose two radial terms come nearest, out to the picture's side."""
    angles = np.linspace(0.0, min(fisheye.K[2] / fisheye.K[0], 1.2), 30)
    pixels = [fisheye.project((np.sin(angle), 0.0, np.cos(angle)))[0] for angle in angles]
    radii: Array = (np.array(pixels) - fisheye.K[2]) / fisheye.K[0]
    powers = np.tan(angles)[:, None] ** np.array([3, 5])
    k1, k2 = np.linalg.lstsq(powers, radii - np.tan(angles), rcond=None)[0]
    return replace(fisheye, distortion=(k1, k2, 0.0, 0.0, 0.0), model=MODELS["pinhole"])


def _seen_through(shot: Shot, before: Camera, after: Camera) -> Shot:
    flat = shot.rays.reshape(-1, 3).tolist()
    rays = np.reshape([after.ray(before.project(ray)) for ray in flat], shot.rays.shape)
    kept = np.isfinite(rays).all(axis=(1, 2))
    return Shot(shot.time, list(compress(shot.ids, kept)), rays[kept], shot.rows[kept])
