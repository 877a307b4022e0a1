"""Replay as a whole process: against reading the bag with rosbags, and against a longer bag."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

READ = """
import sys
from pathlib import Path
from rosbags.highlevel import AnyReader
with AnyReader([Path(sys.argv[1])]) as reader:
    for connection, _, data in reader.messages():
        reader.deserialize(data, connection.msgtype)
"""
COMMAND = [sys.executable, "-m", "so3_observer.cli"]


def measure(*command: object) -> tuple[float, float]:
    """Return a process's time in seconds and its peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bag", type=Path)
    parser.add_argument("--scaling", action="store_true", help="also 6 and 60 simulated minutes")
    arguments = parser.parse_args()
    # An installed package has its bytecode, as rosbags does; a clone may not.
    compileall.compile_dir(Path(__file__).parents[1] / "so3_observer", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        replay = [*COMMAND, "replay", "--no-report", "--out", folder]
        no_mocap = ["-p", "position_source:=markers"]
        rows = [
            (
                measure(sys.executable, "-c", READ, arguments.bag)[0],
                measure(*replay, arguments.bag)[0],
                measure(*replay, arguments.bag, *no_mocap)[0],
            )
            for _ in range(7)
        ]
        theirs, ours, alone = (median(times) for times in zip(*rows))
        print(
            f"medians of 7: reading {theirs:.2f} s; replay {ours:.2f} s, ratio "
            f"{ours / theirs:.2f}; from the markers alone {alone:.2f} s, ratio {alone / theirs:.2f}"
        )
        for minutes in (6, 60) if arguments.scaling else ():
            bag = Path(folder, f"bag{minutes}")
            measure(
                *COMMAND,
                "simulate",
                "--out",
                bag,
                "-s",
                "render:=false",
                "-s",
                f"duration:={60 * minutes}",
            )
            print(
                "{} simulated minutes: {:.1f} s, {:.0f} MB".format(minutes, *measure(*replay, bag))
            )


if __name__ == "__main__":
    main()
