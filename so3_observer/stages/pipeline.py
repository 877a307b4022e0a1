"""The four stages wired together as the topics wire the nodes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..parameters.stage_settings import (
    GravitySettings,
    MarkerSettings,
    ObserverSettings,
    ReferenceSettings,
    select,
)
from ..sensors.health import Problem
from ..sensors.messages import Directions, Estimate, ImuSample, Transform
from .gravity_stage import GravityStage
from .observer_stage import ObserverStage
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
        self._marker_settings = select(MarkerSettings, parameters)
        self._marker: MarkerStage | None = None

    @property
    def marker(self) -> "MarkerStage":
        """The marker stage, made on first use because importing OpenCV takes a while."""
        if self._marker is None:
            from .marker_stage import MarkerStage

            self._marker = MarkerStage(self._marker_settings)
        return self._marker

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        if gravity := self.gravity.process(sample):
            self.observer.add_gravity(gravity)
        estimate = self.observer.add_imu(sample)
        self.positions.imu_frame = self.observer.imu.frame
        if estimate and self.positions.needs_attitude:
            self.positions.add_attitude(estimate.stamp_ns, estimate.quat_xyzw)
        return estimate

    def add_sightings(self, sightings: Directions | None) -> None:
        """Take recorded lines of sight, or whatever the marker stage made of an image."""
        if sightings is None:
            return
        self.observer.add_sightings(sightings)
        self._forward(self.reference.add_sightings(sightings))

    def add_transforms(self, transforms: list[Transform], static: bool = False) -> None:
        if outputs := self.reference.add_transforms(transforms, static):
            self._forward(outputs)

    def add_pose(self, pose: Transform, marker_id: int | None = None) -> None:
        self._forward(self.reference.add_pose(pose, marker_id))

    def problems(self) -> dict[str, Problem]:
        """Return the problems of all stages by cause."""
        stages = (self._marker, self.gravity, self.reference, self.observer)
        return {
            cause: problem
            for stage in stages
            if stage
            for cause, problem in stage.health.problems.items()
        }

    def status(self) -> dict[str, str]:
        stages = (self._marker, self.gravity, self.reference, self.observer)
        return {name: text for stage in stages if stage for name, text in stage.status().items()}

    def _forward(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Directions):
                self.observer.add_references(output)
            else:
                self.observer.add_gravity_reference(output)
