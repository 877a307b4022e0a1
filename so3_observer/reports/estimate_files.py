"""estimate.csv and estimate.tum."""

from collections.abc import Iterable, Iterator
from math import sqrt
from pathlib import Path

from ..sensors.messages import Estimate

CSV_HEADER = "stamp_ns,qx,qy,qz,qw,bias_x,bias_y,bias_z,sigma_x,sigma_y,sigma_z,px,py,pz\n"
QUATERNION, POSITION = "%.9f,%.9f,%.9f,%.9f", "%.5f,%.5f,%.5f"
BIAS, SIGMAS = "%.7f,%.7f,%.7f", "%.6f,%.6f,%.6f"
BATCH = 500  # estimates; formatting many in a row is faster than one between filter steps


def write_estimates(estimates: Iterable[Estimate], folder: Path) -> Iterator[Estimate]:
    """Pass each estimate on. The two files are whole once the last has been taken."""
    with (
        open(folder / "estimate.csv", "w", encoding="ascii") as table,
        open(folder / "estimate.tum", "w", encoding="ascii") as tum,
    ):
        table.write(CSV_HEADER)
        batch: list[Estimate] = []

        def flush() -> None:
            for file, text in zip((table, tum), _lines(batch)):
                file.write(text)
            batch.clear()

        for estimate in estimates:
            batch.append(estimate)
            if len(batch) == BATCH:
                flush()
            yield estimate
        flush()


def _lines(estimates: list[Estimate]) -> tuple[str, str]:
    """Return the lines of the CSV file and of the TUM file."""
    table, tum = [], []
    last_bias = last_covariance = None
    for stamp_ns, quat_xyzw, bias, _, _, covariance, position, _ in estimates:
        # These two change only at a correction, and formatting is a large share of a replay.
        if bias is not last_bias:
            last_bias, bias_text = bias, BIAS % tuple(bias)
        if covariance is not last_covariance:
            last_covariance = covariance
            sigmas = SIGMAS % tuple(map(sqrt, map(abs, covariance[::4])))
        stamp, quat = str(stamp_ns), QUATERNION % quat_xyzw
        place = position and POSITION % tuple(position)
        table.append(f"{stamp},{quat},{bias_text},{sigmas},{place or 'nan,nan,nan'}\n")
        digits = stamp.zfill(10 + (stamp_ns < 0))
        tum.append(f"{digits[:-9]}.{digits[-9:]},{place or '0,0,0'},{quat}\n")
    return "".join(table), "".join(tum).replace(",", " ")
