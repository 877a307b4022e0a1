"""What a fit has refuted, in words."""

from math import degrees, radians

import numpy as np

from ..errors import InputError
from .fit import Fit
from .least_squares import sigmas

# A fit is refused above the first of these, and above the second if that is far above the noise.
MAX_RESIDUAL, NOTABLE_RESIDUAL, FAR_ABOVE = radians(3.0), radians(0.4), 6.0
MAX_MOVE = 0.1  # of the markers' distance from the camera
LENS_CURE = "`--intrinsics camera.yaml` finds the lens from the pictures"


def residual(fit: Fit) -> float:
    return float(np.median(fit.corners.angles(fit.state)))


def misfit(fit: Fit) -> str:
    """Return why nothing can be believed of a fit, if that is so."""
    left, noise = residual(fit), fit.corners.noise(fit.state)
    if left < min(MAX_RESIDUAL, max(NOTABLE_RESIDUAL, FAR_ABOVE * noise)):
        return ""
    return (
        f"the best fit leaves {degrees(left):.2f} degrees on the lines of sight, whose noise is "
        f"{degrees(noise):.2f}; "
    ) + (
        fit.recording.problem("camera_model")
        or "check the camera's intrinsics, the markers' positions and sizes, world_up and the units"
    )


def require_sound(fit: Fit) -> None:
    """Refuse a fit whose mounting would be wrong with the intrinsics that the nodes get."""
    if texts := [text for text in (*lenses(fit), misfit(fit), _moved_map(fit)) if text]:
        raise InputError(texts[0])


def _moved_map(fit: Fit) -> str:
    """A given map may yield a little. If it must yield much, the fit means nothing."""
    if fit.task.size_of:
        return ""
    found = fit.state["marker.position"]
    given = [fit.task.known[id_].position for id_ in fit.ids.tolist()]
    moved = np.median(np.linalg.norm(found - given, axis=1))
    cameras = fit.state["node.position"][fit.corners.nodes]
    distance = np.median(np.linalg.norm(found[fit.corners.markers] - cameras, axis=1))
    return (
        f"the best fit moves the markers by {moved:.2f} m from their given positions; check those, "
        "their units and their frame, or make a new map with `survey`"
    ) * bool(moved > MAX_MOVE * distance)


def lenses(fit: Fit) -> list[str]:
    texts = []
    for row in fit.findings.lenses:
        focal, aspect, right, down, radial = fit.state["camera.lens"][row]
        texts.append(
            f"the intrinsics of {fit.recording.cameras[row].name!r} do not fit its pictures: the "
            f"focal lengths are off by {focal + aspect:+.1%} and {focal - aspect:+.1%}, the "
            f"principal point by {degrees(np.hypot(right, down)):.1f} degrees, and the radial term "
            f"by {radial:+.3f}. {LENS_CURE}"
        )
    return texts


def focal_lengths(fit: Fit) -> list[str]:
    return [
        f"the focal length of {fit.recording.cameras[row].name!r} is "
        f"{fit.state['camera.lens'][row, 0]:+.1%} from its intrinsics. camera_focal_scale allows "
        f"for that, and {LENS_CURE}"
        for row in fit.findings.focal
    ]


def found_sizes(fit: Fit) -> np.ndarray:
    """Return each marker's size: as it was given, unless that is refuted."""
    scales = fit.state["size"][0] * fit.findings.size + fit.state["marker.size"][:, 0]
    return fit.sizes * (1.0 + scales)


def sizes(fit: Fit, ruler: str, doubt: str = "") -> list[str]:
    """`ruler` names what gave the scale, and `doubt` asks whether that is right."""
    found, texts = found_sizes(fit), []
    question = "is --size right?" if fit.task.size_of else "is the map's size right?"
    if fit.findings.size:
        usual, given = np.median(found[found > 0.0]), np.median(fit.sizes[found > 0.0])
        sigma = sigmas(fit.errors["size"])[0, 0]
        texts.append(
            f"by {ruler}, the markers' size is {usual:.4f} m and not {given:g}, which is "
            f"{usual / given - 1.0:+.1%} (sigma {sigma:.2%}): {question}{doubt}"
        )
    return texts + [
        f"marker {fit.ids[row]} has a size of {found[row]:.3f} m beside the others, and not "
        f"{fit.sizes[row]:g}: {question}"
        for row in fit.findings.own_sizes
    ]
