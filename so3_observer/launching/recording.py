"""What a launch needs to know of a bag before it is played."""

from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..frames.intake import METRES
from ..geometry.so3 import Floats
from ..messages import cdr
from ..messages.records import Transform
from ..parameters.stage_settings import ReferenceSettings

GLANCE = 3000  # TF messages that show where the scene is


class Contents(NamedTuple):
    topics: dict[str, str]  # the type of each that has messages
    points: list[Floats]  # places in the world frame that rviz should show


def look_into(path: Path, settings: ReferenceSettings) -> Contents:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.suffix == ".bag":
        raise InputError(
            f"{path} is a ROS 1 bag, which `ros2 bag` cannot play. `so3-observer replay` reads it, "
            "and `rosbags-convert` converts it"
        )
    read = _with_rosbags if find_spec("rosbags") else _with_rosbag2
    topics, transforms = read(path, [settings.tf_topic, f"{settings.tf_topic}_static"])
    world, scale = settings.world_frame.lstrip("/"), METRES[settings.position_unit]
    points: list[Floats] = [
        [scale * value for value in item.translation]
        for item in transforms
        if item.parent.lstrip("/") == world and 0.0 < sum(map(abs, item.translation)) < 1e9
    ]
    return Contents(topics, points)


def _with_rosbags(path: Path, tf: list[str]) -> tuple[dict[str, str], list[Transform]]:
    from ..bags.reader import Bag

    with Bag(path) as bag:
        topics = {name: topic.type for name, topic in bag.topics.items() if topic.count}
        return topics, [item for *_, items in islice(bag.messages(tf), GLANCE) for item in items]


def _with_rosbag2(path: Path, tf: list[str]) -> tuple[dict[str, str], list[Transform]]:
    """Whoever has `ros2 bag` has this, so playback needs nothing from pip."""
    import rosbag2_py

    reader = rosbag2_py.SequentialReader()
    try:
        reader.open(rosbag2_py.StorageOptions(str(path), ""), rosbag2_py.ConverterOptions("", ""))
    except RuntimeError as error:
        raise InputError(f"{path} cannot be played: {error}") from None
    topics = {item.name: item.type for item in reader.get_all_topics_and_types()}
    reader.set_filter(rosbag2_py.StorageFilter(topics=tf))
    return topics, list(_transforms(reader))


def _transforms(reader: Any) -> Iterator[Transform]:
    for _ in range(GLANCE):
        if not reader.has_next():
            return
        with suppress(*cdr.Unexpected):
            yield from cdr.read_transforms(reader.read_next()[1])
