"""Plays a bag's topics into the stages, in the order of recording."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ..messages.records import Estimate
from ..stages.pipeline import Pipeline
from .topics import Topics

READ_AHEAD = 2**20  # bytes


class Playback(Topics):
    def run(
        self,
        pipeline: Pipeline,
        progress: bool = False,
        watch: Callable[[str, int, Any], None] | None = None,
    ) -> Iterator[Estimate]:
        """Yield the estimates. `watch` sees every (topic, time of reception, message) first."""
        handlers = {topic: self._handler(topic, pipeline) for topic in self.roles}
        stream = self.bag.messages(self.roles, READ_AHEAD)
        if progress:
            from tqdm import tqdm

            total = sum(self.bag.topics[name].count for name in self.roles)
            stream = tqdm(stream, total=total, unit=" messages", leave=False)
        for topic, arrival_ns, message in stream:
            if watch:
                watch(topic, arrival_ns, message)
            if estimate := handlers[topic](message):
                yield estimate

    def _handler(self, topic: str, pipeline: Pipeline) -> Callable[[Any], Any]:
        role = self.roles[topic]
        if role == "poses":
            return partial(pipeline.add_pose_message, marker_id=self.marker_ids[topic])
        for index, camera in enumerate(self.cameras):
            if topic in (camera.image_topic, camera.detections_topic) and role != "camera info":
                stage = pipeline.marker(index, camera)
                process = stage.process_message if role == "images" else stage.process_detections
                return lambda message: pipeline.add_sightings(process(message))
        if role == "camera info":
            stages = [
                pipeline.marker(index, camera)
                for index, camera in enumerate(self.cameras)
                if camera.camera_info_topic == topic
            ]
            return partial(_share_info, stages)
        handlers: dict[str, Callable[[Any], Any]] = {
            "imu": pipeline.add_imu,
            "accelerometer": pipeline.add_acceleration,
            "initial pose": pipeline.observer.add_initial_pose,
            "lines of sight": pipeline.add_sightings,
            "transforms": pipeline.add_transforms,
            "static transforms": partial(pipeline.add_transforms, static=True),
        }
        return handlers.get(role) or partial(pipeline.add_sample, role)


def _share_info(stages: list[Any], message: Any) -> None:
    for stage in stages:
        stage.set_camera_info(message)
