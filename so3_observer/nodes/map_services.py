"""The observer node's map: saving it, reading it again, and telling the reference node."""

from collections.abc import Callable
from typing import Any

from std_msgs.msg import String
from std_srvs.srv import Trigger

from ..errors import InputError
from ..mapping.map_file import MapFile
from ..stages.observer_stage import ObserverStage
from ..storage.marker_map import as_json
from ..summary import printable
from .base import BaseNode

MAP_TOPIC = "map_in_use"
MAP_PERIOD = 2.0  # s


class MapServices:
    def __init__(self, node: BaseNode, stage: ObserverStage) -> None:
        self._node, self._stage, self._markers = node, stage, stage.positions.markers
        settings = stage.settings
        is_saved = settings.update_map and settings.map_output
        self._file = MapFile(settings, self._markers) if is_saved else None
        if settings.update_map and not is_saved:
            node.get_logger().warning("map_output is not set, so the updated map will not be saved")
        if self._file and self._file.is_other_map:
            node.get_logger().warning(
                f"{settings.map_output} will be replaced by this run's map. To go on from it, "
                "give it as marker_map too"
            )
        self._output = node.advertise(String, MAP_TOPIC, 1, latched=True)
        self._published: dict[int, list[float]] | None = None
        node.create_service(Trigger, "~/save_map", self._serving(self._save))
        node.create_service(Trigger, "~/reload_map", self._serving(self._reload))
        if settings.update_map:
            node.every(MAP_PERIOD, self._publish_changes)

    def close(self) -> None:
        if self._stage.images.updater:
            self._stage.images.updater.refresh()
        if self._file and self._file.is_due():
            self._attempt(self._save)

    def _save(self) -> str:
        if not (self._file and self._stage.images.updater):
            raise InputError("saving the map needs update_map and map_output")
        self._stage.images.updater.refresh()
        return self._file.save()

    def _reload(self) -> str:
        try:
            self._stage.reload_map()
        except InputError as error:
            raise InputError(f"{error}; the old map stays in use") from None
        if self._file:
            self._file.note_reload()
        self._publish()
        return f"read {len(self._markers.map)} marker(s) from {self._stage.settings.marker_map}"

    def _serving(self, action: Callable[[], str]) -> Callable[[Any, Any], Any]:
        def serve(_request: Any, response: Any) -> Any:
            response.success, response.message = self._attempt(action)
            return response

        return serve

    def _attempt(self, action: Callable[[], str]) -> tuple[bool, str]:
        try:
            self._node.get_logger().info(message := printable(action()))
        except InputError as error:
            self._node.get_logger().error(message := printable(str(error)))
            return False, message
        return True, message

    def _publish_changes(self) -> None:
        """Publish at the start too, since the reference node may hold an earlier run's updates."""
        markers = self._markers
        places = {
            id_: [round(value, 2) for value in item.position]
            for id_, item in markers.map.items()
            if item is not markers.given.get(id_)
        }
        if places != self._published:
            self._published = places
            self._publish()

    def _publish(self) -> None:
        self._output.publish(String(data=as_json(self._markers.as_file())))
