"""Writes simulated events as a ROS 2 bag."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from ..errors import InputError
from ..simulation.ros_messages import TYPES, MessageBuilder
from ..simulation.sensors import TF_STATIC, Event

STORE = get_typestore(Stores.ROS2_HUMBLE)
BUILDER = MessageBuilder(lambda type_name, **fields: STORE.types[type_name](**fields))
_UNSET = interfaces.QosTime(0, 0)
LATCHED = interfaces.Qos(
    interfaces.QosHistory.KEEP_LAST,
    1,
    interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL,
    _UNSET,
    _UNSET,
    interfaces.QosLiveliness.AUTOMATIC,
    _UNSET,
    False,
)


def write_bag(path: Path, events: Iterable[Event], storage: str = "mcap") -> None:
    """Write a new bag folder, which appears only once it is whole."""
    if path.exists():
        raise InputError(f"{path} exists; a bag is never overwritten")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        folder = Path(scratch, path.name)
        connections: dict[str, Any] = {}
        with Writer(folder, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
            for event in events:
                topic, type_name = event.topic, TYPES[event.topic]
                if topic not in connections:
                    connections[topic] = writer.add_connection(
                        "/" + topic.lstrip("/"),
                        type_name,
                        typestore=STORE,
                        offered_qos_profiles=[LATCHED] if topic == TF_STATIC else [],
                    )
                data = STORE.serialize_cdr(BUILDER.build(event), type_name)
                writer.write(connections[topic], event.arrival_ns, data)
        folder.rename(path)
