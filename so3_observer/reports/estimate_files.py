"""estimate.csv and estimate.tum, and the smoothed path in the same form."""

from collections.abc import Iterable, Iterator
from math import sqrt
from pathlib import Path

from ..messages.records import Estimate

CSV_HEADER = b"stamp_ns,qx,qy,qz,qw,bias_x,bias_y,bias_z,sigma_x,sigma_y,sigma_z,px,py,pz,"
CSV_HEADER += b"sigma_px,sigma_py,sigma_pz\n"
QUATERNION, POSITION = b",%.9f" * 4, b",%.5f" * 3
BIAS, SIGMAS = b",%.7f" * 3, b",%.6f" * 3
BATCH = 2000  # estimates; formatting many in a row is faster than one between filter steps


def write_estimates(
    estimates: Iterable[Estimate], folder: Path, name: str = "estimate"
) -> Iterator[Estimate]:
    """Pass each estimate on. The two files are whole once the last has been taken."""
    with (
        open(folder / f"{name}.csv", "wb") as table,
        open(folder / f"{name}.tum", "wb") as tum,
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


def _lines(estimates: list[Estimate]) -> tuple[bytes, bytes]:
    """Return the lines of the CSV file and of the TUM file."""
    table: list[bytes] = []
    tum: list[bytes] = []
    last_bias = last_covariance = last_variances = None
    unknown = place_sigmas = b",nan,nan,nan"
    for stamp_ns, quat_xyzw, bias, _, _, covariance, position, _, variances in estimates:
        # These change only at a correction, and formatting is a large share of a replay.
        if bias is not last_bias:
            last_bias, bias_text = bias, BIAS % tuple(bias)
        if covariance is not last_covariance:
            last_covariance = covariance
            sigmas = SIGMAS % tuple(map(sqrt, map(abs, covariance[::4])))
        if variances is not last_variances:
            last_variances = variances
            place_sigmas = SIGMAS % tuple(map(sqrt, map(abs, variances))) if variances else unknown
        stamp, quat = b"%d" % stamp_ns, QUATERNION % quat_xyzw
        place = position and POSITION % tuple(position)
        table += (stamp, quat, bias_text, sigmas, place or unknown, place_sigmas, b"\n")
        digits = stamp.zfill(10 + (stamp_ns < 0))
        tum += (digits[:-9], b".", digits[-9:], place or b",0,0,0", quat, b"\n")
    return b"".join(table), b"".join(tum).replace(b",", b" ")
