"""Camera calibration files. Those of ROS, OpenCV and Kalibr differ only in their names."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import suggestion
from ..geometry.batch import Array
from ..parameters.definition import as_number
from .calibration_formats import ACCEPTED, read_entries
from .camera import Camera, baseline_of

MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K")
DISTORTION_KEYS = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "distCoeffs", "D")


def read_calibration(path: str | Path, camera: str = "cam0") -> Camera:
    entries = read_entries(path, camera)
    try:
        return _camera(entries)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _camera(entries: dict[Any, Any]) -> Camera:
    if entries.get("camera_model", "pinhole") != "pinhole":
        raise InputError(f"the camera model {entries['camera_model']!r} is not pinhole")
    if "intrinsics" in entries:
        fx, fy, cx, cy = _numbers(entries, "intrinsics", 4)
        K = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
    else:
        K = _numbers(entries, _key(entries, MATRIX_KEYS), 9)
    size = None
    if "resolution" in entries:
        width, height = _numbers(entries, "resolution", 2)
        size = (int(width), int(height))
    elif "image_width" in entries or "image_height" in entries:
        width, height = (
            as_number(key, entries.get(key)) for key in ("image_width", "image_height")
        )
        size = (int(width), int(height))
    if size and min(size) < 1:
        raise InputError(f"its image size is {size[0]} x {size[1]}")
    distortion = _numbers(entries, _key(entries, DISTORTION_KEYS))
    if (
        "distortion_model" not in entries
        and len(distortion) == 4
        and "fisheye_model" not in entries
    ):
        raise InputError(
            "four coefficients fit two lens models; add 'distortion_model: plumb_bob' or "
            "'distortion_model: equidistant'"
        )
    fisheye = entries.get("fisheye_model")
    model = str(entries.get("distortion_model", "equidistant" if fisheye else "plumb_bob"))
    P: Array = ()
    R: Array = ()
    baseline = 0.0
    if "projection_matrix" in entries:
        P = _numbers(entries, "projection_matrix", 12).reshape(3, 4)
        P, baseline = P[:, :3], baseline_of(P)
    if "rectification_matrix" in entries:
        R = _numbers(entries, "rectification_matrix", 9).reshape(3, 3)
    return Camera(size, K, distortion, model, P, R, stereo_baseline=baseline)


def _key(entries: dict[Any, Any], names: tuple[str, ...]) -> str:
    for name in names:
        if name in entries:
            return name
    near = [key for key in entries if suggestion(key, names[:1])]
    raise InputError(
        f"it has no {names[0]}"
        + (f" (is {near[0]!r} mistyped?)" if near else f"; the accepted files are {ACCEPTED}")
    )


def _numbers(entries: dict[Any, Any], key: str, count: int | None = None) -> Array:
    """Return a matrix's numbers. Its stated rows and columns are often wrong, and are ignored."""
    value = entries[key].get("data") if isinstance(entries[key], dict) else entries[key]
    if not isinstance(value, list):
        raise InputError(f"{key} has no list of numbers")
    items = [item for row in value for item in (row if isinstance(row, list) else [row])]
    if count is not None and len(items) != count:
        raise InputError(f"{key} needs {count} numbers, not {len(items)}")
    return np.array([as_number(f"each value of {key}", item) for item in items])


def format_calibration(camera: Camera, comment: str) -> str:
    """Return a ROS camera calibration file, as camera_info_manager reads it."""
    assert camera.size
    K = np.reshape(camera.K, (3, 3))
    matrices = {
        "camera_matrix": K,
        "distortion_coefficients": np.array([camera.distortion]),
        "rectification_matrix": np.eye(3),
        "projection_matrix": np.column_stack([K, np.zeros(3)]),
    }
    lines = [f"# {line}" for line in comment.splitlines()]
    lines += [f"image_width: {camera.size[0]}", f"image_height: {camera.size[1]}"]
    lines += ["camera_name: camera", f"distortion_model: {camera.model}"]
    for name, matrix in matrices.items():
        lines += [f"{name}:", f"  rows: {len(matrix)}", f"  cols: {matrix.shape[1]}"]
        lines.append(f"  data: [{', '.join(f'{value:.8f}' for value in matrix.ravel())}]")
    return "\n".join(lines) + "\n"
