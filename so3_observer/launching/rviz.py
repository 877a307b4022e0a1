"""Fits config/observer.rviz to a scene."""

from math import ceil
from pathlib import Path

import yaml

from ..files import read_yaml
from ..frames.markers import given_map
from ..geometry.scene_view import SceneView
from ..geometry.so3 import Floats
from ..parameters.stage_settings import ReferenceSettings

DISTANCE = 3.1  # radii of the scene, from which rviz's 45 degrees take in all and the status
CELLS, MAX_CELLS = (0.5, 1.0, 5.0, 10.0, 100.0), 20  # m; and how many may lie along the radius
MARGIN = 2.0  # m of grid beyond the markers, for the route
MAX_LIFT = 1.0  # m of the next; zooming in must lead to the route, and not into the air
ABOVE_A_FLOOR = 0.4  # of its radius: where the camera will be, if all markers lie at one height


def rviz_config(
    config: Path, settings: ReferenceSettings, points: list[Floats], pictures: bool
) -> str:
    """Return a configuration that frames `points` and the map."""
    document = read_yaml(config / "observer.rviz")
    manager = document["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = settings.world_frame.lstrip("/")
    if not pictures:
        manager["Displays"] = [item for item in manager["Displays"] if item["Name"] != "Camera"]
    markers = given_map(settings)
    if points := [*points, *(marker.position for marker in markers.values())]:
        view = SceneView.around(points)
        x, y, z = view.centre
        z = max(z, min(p[2] for p in points) + min(ABOVE_A_FLOOR * view.radius, MAX_LIFT))
        grid = next(item for item in manager["Displays"] if item["Name"] == "Grid")
        cell = next((size for size in CELLS if view.radius < MAX_CELLS * size), CELLS[-1])
        grid |= {
            "Cell Size": cell,
            "Plane Cell Count": min(2 * ceil((view.radius + MARGIN) / cell), 4 * MAX_CELLS),
            "Offset": {"X": round(x), "Y": round(y), "Z": 0},
        }
        manager["Views"]["Current"] |= {
            "Distance": round(DISTANCE * view.radius, 2),
            "Focal Point": {"X": round(x, 2), "Y": round(y, 2), "Z": round(z, 2)},
        }
    return yaml.safe_dump(document, sort_keys=False)
