"""Bags that are split, or that lack what a reader hopes for."""

import subprocess
import sys

import foreign
import pytest
from mcap.writer import IndexType, Writer
from simulated import recording

from so3_observer import InputError
from so3_observer.bags.reader import Bag
from so3_observer.simulation.sensors import IMU

RECORDS = [foreign.plain(event) for event in recording(duration=1.2)[1] if event.topic == IMU]


def write_mcap(path, records, **options):
    with path.open("wb") as file:
        writer = Writer(file, chunk_size=4000, **options)
        writer.start("ros2")
        name = records[0][2].__msgtype__
        schema = writer.register_schema(
            name, "ros2msg", foreign.STORE.generate_msgdef(name, ros_version=2)[0].encode()
        )
        channel = writer.register_channel(records[0][1], "cdr", schema)
        for time_ns, _, message in records:
            writer.add_message(channel, time_ns, foreign.serialised(message), time_ns)
        writer.finish()
    return path


def arrivals(path):
    with Bag(path) as bag:
        return [time_ns for _, time_ns, _ in bag.messages(list(bag.topics))]


@pytest.mark.parametrize(
    "name",
    [
        "{n}_walk_2026_06_01-10_{n:02}_00",
        "walk_2026-06-01-10-{n:02}-00_{n}",
        "2026-06-01-10-{n:02}-00_{n}",
        "walk_{n}",
    ],
)
def test_the_parts_of_a_split_bag_are_read_in_order(name, tmp_path):
    for n in range(12):
        write_mcap(tmp_path / f"{name.format(n=n)}.mcap", RECORDS[20 * n : 20 * n + 20])
    assert arrivals(tmp_path) == [record[0] for record in RECORDS]


def test_two_recordings_are_not_joined(tmp_path):
    for name in ("2026-06-01-10-00-00", "2026-06-02-10-00-00"):
        write_mcap(tmp_path / f"{name}.mcap", RECORDS)
    with pytest.raises(InputError, match="several recordings"):
        arrivals(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"index_types": IndexType.CHUNK},
        {"index_types": IndexType.NONE},
        {"use_chunking": False},
        {
            "index_types": IndexType.NONE,
            "use_statistics": False,
            "repeat_channels": False,
            "repeat_schemas": False,
        },
    ],
)
def test_mcap_without_indexes(options, tmp_path):
    assert len(arrivals(write_mcap(tmp_path / "bag.mcap", RECORDS, **options))) == len(RECORDS)


def test_a_cut_file_names_the_package_that_it_takes(tmp_path):
    file = write_mcap(tmp_path / "bag.mcap", RECORDS)
    file.write_bytes(file.read_bytes()[:15_000])
    assert 0 < len(arrivals(file)) < len(RECORDS)
    code = "import sys; sys.modules['mcap'] = None; from so3_observer.cli import main; main()"
    printed = subprocess.run(
        [sys.executable, "-c", code, "check", file], capture_output=True, text=True
    ).stderr
    assert "needs the Python package mcap" in printed


def test_the_shared_files(shared):
    for name in ("split-with-times", "no-message-index.mcap", "cut-short.mcap"):
        times = arrivals(shared / "faults/files" / name)
        assert len(times) > 100 and times[-1] == max(times), name


def test_without_rosbags_a_command_says_how_to_install_it(tmp_path):
    code = "import sys; sys.modules['rosbags'] = None; from so3_observer.cli import main; main()"

    def run(*words):
        return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)

    for command in ("check", "survey", "calibrate", "replay", "simulate"):
        printed = run(command, tmp_path).stderr
        assert "`pip install rosbags`" in printed and "Traceback" not in printed, command
    assert not run("markers", "--ids", "1", "--size", "0.1", "--out", tmp_path / "print").stderr
