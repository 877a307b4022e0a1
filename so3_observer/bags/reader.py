"""Reads a ROS 1 or ROS 2 bag in any of its forms, as far as it goes."""

import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rosbags import rosbag2

from ..errors import InputError
from ..files import read_yaml
from . import salvage
from .decoding import OLD_TF_TYPE, TF_TYPE, Decoder

STORAGE_SUFFIXES = (".mcap", ".db3", ".bag")
TIME_IN_NAME = re.compile(r"[_-]?\d{4}([_-]\d\d){5}")
PART_NUMBER = re.compile(r"[_-]\d+$|^\d+(_|$)")
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass
class Topic:
    type: str
    count: int


class Bag:
    """Use it in a `with` block. `notes` says what was damaged, also after `messages` has run.

    The storage files are read directly, so metadata.yaml may be missing or stale. Only standard
    types are decoded, by their standard definitions, so custom ones do no harm.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.notes: list[str] = []
        self.files = self._find_files()
        self._stack = ExitStack()
        self._sources: list[Path] = []
        self._damaged: set[Path] = set()

    def __enter__(self) -> "Bag":
        with ExitStack() as self._stack:
            for file in self.files:
                self._sources.append(self._prepare(file))
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def messages(self, topics: Collection[str], ahead: int = 0) -> Iterator[tuple[str, int, Any]]:
        """Yield (topic, time of reception in ns, message as `Decoder` gives it) in order.

        It decodes `ahead` bytes in one go, which is faster for a caller that takes them all.
        """
        decoded, size = [], 0
        undecodable: Counter[str] = Counter()
        decode = Decoder(_plain_name(self.files[0]).endswith(".bag")).decode
        for source in self._sources:
            for topic, type_, time_ns, data in self._records(source, topics):
                try:
                    if data.startswith(ZSTD_MAGIC):
                        data = salvage.decompress_message(data)
                    decoded.append((topic, time_ns, decode(data, type_, time_ns)))
                except ModuleNotFoundError:
                    raise
                except Exception:  # Damaged bytes fail in as many ways as there are fields.
                    undecodable[topic] += 1
                size += len(data)
                if size > ahead:
                    yield from decoded
                    decoded, size = [], 0
        yield from decoded
        for topic, count in undecodable.items():
            note = (
                f"{count} message(s) could not be decoded, and were left out: {topic} is damaged, "
                f"or its {self.topics[topic].type} is not the standard one. Record it again"
            )
            self.notes += [note] * (note not in self.notes)

    def _records(self, source: Path, topics: Collection[str]) -> Iterator[salvage.Record]:
        if source in self._damaged:
            yield from (record for record in salvage.records(source) if record[0] in topics)
            return
        try:
            with _reader(source) as reader:
                wanted = [item for item in reader.connections if item.topic in topics]
                for connection, time_ns, data in reader.messages(wanted) if wanted else ():
                    yield connection.topic, connection.msgtype, time_ns, data
        except Exception as error:  # rosbags passes on what its storage libraries raise.
            self.notes.append(f"{source.name} is damaged ({error}); using what comes before that")

    def _find_files(self) -> list[Path]:
        path = self.path.parent if self.path.name == "metadata.yaml" else self.path
        if not path.exists():
            raise InputError(f"{path} does not exist")
        candidates = list(path.iterdir()) if path.is_dir() else [path]
        by_name = {_plain_name(file): file for file in sorted(candidates, reverse=True)}
        names = [name for name in by_name if name.endswith(STORAGE_SUFFIXES)]
        if not names:
            raise InputError(f"{path} is not a bag: expected .mcap, .db3 or .bag, or their folder")
        listed = _listed_files(path / "metadata.yaml")
        if len({_recording_name(name) for name in names}) > 1:
            if not listed.intersection(names):
                raise InputError(
                    f"{path} holds several recordings; name one: {', '.join(sorted(names))}"
                )
            names = [name for name in names if name in listed]
        if missing := listed.difference(names):
            self.notes.append(f"metadata.yaml lists files that are missing: {sorted(missing)}")
        return [by_name[name] for name in sorted(names, key=_part_number)]

    def _prepare(self, file: Path) -> Path:
        """Count a file's topics, and return the file to read: itself or a temporary copy."""
        if file.suffix == ".zstd" or Path(f"{file}-wal").exists():
            folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
            file = salvage.readable_copy(file, folder / _plain_name(file))
        try:
            with _reader(file) as reader:
                found = [(item.topic, item.msgtype, item.msgcount) for item in reader.connections]
                first = next(iter(reader.messages()), None)
            if first is None or not any(count for _, _, count in found):
                self._damaged.add(file)  # It may only lack its indexes, which a scan does without.
                found = salvage.count_topics(file) or found
        except ModuleNotFoundError:
            raise
        except Exception as error:
            self._damaged.add(file)
            found = salvage.count_topics(file)
            if not found and len(self.files) == 1:
                raise InputError(
                    f"{file} is damaged or cut short, with no whole message: {error}"
                ) from None
            total = sum(count for _, _, count in found)
            self.notes.append(
                f"{file.name} is cut short; using the {total} messages that are whole"
            )
        for name, type_, count in found:
            type_ = TF_TYPE if type_ == OLD_TF_TYPE else type_
            self.topics.setdefault(name, Topic(type_, 0)).count += count
        return file


def _plain_name(file: Path) -> str:
    return file.name.removesuffix(".zstd").removesuffix(".active")


def _recording_name(name: str) -> str:
    """Return what the parts of one split recording share: the name less its time and number."""
    stem, _, suffix = TIME_IN_NAME.sub("", name).rpartition(".")
    # Without a number, two times are two recordings.
    return PART_NUMBER.sub("", stem) + suffix if PART_NUMBER.search(stem) else name


def _part_number(name: str) -> tuple[int, str]:
    number = PART_NUMBER.search(TIME_IN_NAME.sub("", name).rpartition(".")[0])
    return int(number[0].strip("_-")) if number else 0, name


def _reader(file: Path) -> Any:
    if not _plain_name(file).endswith(".bag"):
        return rosbag2.Reader(file)
    from rosbags import rosbag1

    return rosbag1.Reader(file)


def _listed_files(metadata: Path) -> set[str]:
    try:
        listed = read_yaml(metadata)["rosbag2_bagfile_information"]["relative_file_paths"]
        return {_plain_name(Path(name)) for name in listed}
    except (InputError, KeyError, TypeError):
        return set()
