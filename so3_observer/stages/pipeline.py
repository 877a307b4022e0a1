"""The four stages wired together as the topics wire the nodes."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..diagnosis.marker_report import MISLEADING
from ..health import Problem
from ..messages.records import Directions, Estimate, ImuSample, Transform
from ..parameters.stage_settings import (
    GravitySettings,
    MarkerSettings,
    ObserverSettings,
    ReferenceSettings,
    select,
)
from .gravity_stage import GravityStage
from .observer_stage import ObserverStage
from .observer_status import ObserverStatus
from .reference_stage import Output, ReferenceStage

if TYPE_CHECKING:
    from .marker_stage import MarkerStage


class Pipeline:
    """Give it messages in their order of arrival; `add_imu` returns what would be published."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.gravity = GravityStage(select(GravitySettings, parameters))
        self.reference = ReferenceStage(select(ReferenceSettings, parameters))
        self.positions = self.reference.positions
        self.observer = ObserverStage(select(ObserverSettings, parameters), self.positions)
        self.observer_status = ObserverStatus(self.observer)
        self._marker_settings = select(MarkerSettings, parameters)
        self._markers: dict[int, MarkerStage] = {}

    def marker(self, camera: int = 0, settings: MarkerSettings | None = None) -> "MarkerStage":
        """Return a camera's marker stage, made on first use because OpenCV is slow to import."""
        if camera not in self._markers:
            from .marker_stage import MarkerStage

            self._markers[camera] = MarkerStage(settings or self._marker_settings)
        return self._markers[camera]

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        """Both stages would clean the sample alike, so the observer does it for the two."""
        return self.observer.add_imu(sample, self.gravity.down)

    def add_acceleration(self, sample: ImuSample) -> None:
        if gravity := self.gravity.process(sample):
            self.observer.add_gravity(gravity)

    def add_sample(self, sensor: str, message: Any) -> None:
        self.observer.add_sample(sensor, message)

    def add_sightings(self, sightings: Directions | None) -> None:
        """Take recorded lines of sight, or whatever a marker stage made of an image."""
        if sightings is None:
            return
        self.observer.add_sightings(sightings)
        self._forward(self.reference.add_sightings(sightings))

    def add_transforms(self, transforms: list[Transform], static: bool = False) -> None:
        if outputs := self.reference.add_transforms(transforms, static):
            self._forward(outputs)

    def add_pose(self, pose: Transform, marker_id: int | None = None) -> None:
        self._forward(self.reference.add_pose(pose, marker_id))

    def add_pose_message(self, message: Any, marker_id: int | None = None) -> None:
        self._forward(self.reference.add_pose_message(message, marker_id))

    def problems(self) -> dict[str, Problem]:
        """Return the problems of all stages by cause."""
        return {
            cause: problem
            for stage in reversed(self._stages())  # The one furthest upstream has the last word.
            for cause, problem in stage.health.problems.items()
        }

    def duplicates(self) -> Counter[int]:
        """Return how often each marker was in one picture twice."""
        return sum((stage.duplicates for stage in self._markers.values()), Counter())

    def status(self) -> dict[str, str]:
        values = {name: text for stage in self._stages() for name, text in stage.status().items()}
        if self.problems().keys() & MISLEADING:  # The observer does not know the marker stage's.
            values["suspect markers"] = "none"
        return values

    def _stages(self) -> list[Any]:
        return [*self._markers.values(), self.gravity, self.reference, self.observer_status]

    def _forward(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Directions):
                self.observer.add_references(output)
            else:
                self.observer.add_gravity_reference(output)
