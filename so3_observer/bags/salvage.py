"""Reads a storage file from its start, for when a power loss has left it without its index."""

import bz2
import io
import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

Record = tuple[str, str, int, bytes]
"""(topic, type, time of reception in ns, serialised message)"""

MAX_RECORD = 1 << 30  # bytes


def records(file: Path) -> Iterator[Record]:
    """Yield the whole messages, and stop at the first damage."""
    scan = {".mcap": _mcap, ".db3": _sqlite}.get(file.suffix, _ros1)
    try:
        yield from scan(file)
    except ModuleNotFoundError:
        raise
    except Exception:  # What the end of a cut file raises depends on where it was cut.
        return


def count_topics(file: Path) -> list[tuple[str, str, int]]:
    counts = Counter(record[:2] for record in records(file))
    return [(topic, type_, count) for (topic, type_), count in counts.items()]


def readable_copy(file: Path, copy: Path) -> Path:
    """Decompress a file, or merge its SQLite journal, into a copy; the original is not touched."""
    if file.suffix == ".zstd":
        import zstandard

        with file.open("rb") as source, copy.open("wb") as target, suppress(zstandard.ZstdError):
            zstandard.ZstdDecompressor().copy_stream(source, target)
    else:
        shutil.copyfile(file, copy)
        shutil.copyfile(f"{file}-wal", f"{copy}-wal")
        with suppress(sqlite3.Error), closing(sqlite3.connect(copy)) as database:
            database.execute("PRAGMA journal_mode = DELETE")
    return copy


def decompress_message(data: bytes) -> bytes:
    import zstandard

    return zstandard.ZstdDecompressor().decompress(data, max_output_size=MAX_RECORD)


def _mcap(file: Path) -> Iterator[Record]:
    from mcap.reader import NonSeekingReader

    with file.open("rb") as stream:
        reader = NonSeekingReader(stream)
        for schema, channel, message in reader.iter_messages(log_time_order=False):
            yield channel.topic, schema.name if schema else "", message.log_time, message.data


def _sqlite(file: Path) -> Iterator[Record]:
    with closing(sqlite3.connect(f"{file.resolve().as_uri()}?immutable=1", uri=True)) as database:
        # This lets SQLite open a file that is shorter than its header says; nothing is written.
        database.execute("PRAGMA writable_schema = ON")
        rows = database.execute("SELECT id, name, type FROM topics")
        topics = {id_: (name, type_) for id_, name, type_ in rows}
        query = "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
        for topic_id, time_ns, data in database.execute(query):
            yield *topics[topic_id], time_ns, data


def _ros1(file: Path) -> Iterator[Record]:
    with file.open("rb") as stream:
        if stream.readline(16) == b"#ROSBAG V2.0\n":
            yield from _ros1_records(stream, {})


def _ros1_records(stream: BinaryIO, topics: dict[bytes, tuple[str, str]]) -> Iterator[Record]:
    while header := _fields(_sized(stream)):
        if header[b"op"] == b"\x05" and header[b"compression"] == b"none":
            stream.read(4)  # The records of a plain chunk follow, even if its length is unwritten.
            continue
        data = _sized(stream)
        if header[b"op"] == b"\x05":
            import lz4.frame

            expand = bz2.decompress if header[b"compression"] == b"bz2" else lz4.frame.decompress
            yield from _ros1_records(io.BytesIO(expand(data)), topics)
        elif header[b"op"] == b"\x07":
            type_ = _fields(data)[b"type"].decode().replace("/", "/msg/")
            topics[header[b"conn"]] = (header[b"topic"].decode(), type_)
        elif header[b"op"] == b"\x02":
            rest, seconds = divmod(int.from_bytes(header[b"time"], "little"), 1 << 32)
            yield *topics[header[b"conn"]], seconds * 10**9 + rest, data


def _sized(stream: BinaryIO) -> bytes:
    length = int.from_bytes(stream.read(4), "little")
    if length > MAX_RECORD or len(data := stream.read(length)) < length:
        raise EOFError
    return data


def _fields(header: bytes) -> dict[bytes, bytes]:
    stream = io.BytesIO(header)
    return dict(field.partition(b"=")[::2] for field in iter(lambda: _sized(stream), b""))
