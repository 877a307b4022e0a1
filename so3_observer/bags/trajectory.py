"""Trajectory files: TUM's `time x y z qx qy qz qw`, as people and their spreadsheets save it."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator
from math import isfinite
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import text_encoding
from ..geometry import batch
from ..geometry.batch import Array
from ..geometry.poses import Pose

COLUMNS = ("t", "x", "y", "z", "qx", "qy", "qz", "qw")
MAX_GAP, MAX_SLOW_GAP = 0.06, 0.08  # s; the truth is not interpolated across more
MAX_LINE = 10_000
MAX_HEADER = 100  # lines


def read_trajectory(path: Path, columns: int = 8) -> Array:
    """Return rows of the first `columns` of COLUMNS, in order of time, in seconds.

    A header that names the columns may give them in any order, as the ASL format does.
    """
    values = array("d")
    try:
        for row in _rows(path, columns):
            values.extend(row)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    table = np.frombuffer(values).reshape(-1, columns)
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    if len(table) < 2:
        raise InputError(f"{path} has fewer than two rows of {' '.join(COLUMNS[:columns])}")
    if table[0, 0] > 1e15:
        table[:, 0] /= 1e9
    return table


class TruthFile:
    """The IMU's true poses from a trajectory file."""

    def __init__(self, path: Path) -> None:
        table = read_trajectory(path)
        self.times, self._quats = table[:, 0].copy(), batch.unit(table[:, 4:])
        self._points = table[:, 1:4] if table[:, 1:4].any() else np.nan * table[:, 1:4]
        # A truth that is solved from pictures comes at their rate.
        usual_step = float(np.median(np.diff(self.times)))
        self._max_gap = MAX_SLOW_GAP if usual_step > 0.75 * MAX_GAP else MAX_GAP

    def __call__(self, stamps_ns: Array) -> Array:
        """Return a quaternion for each stamp: NaN outside the file and in its gaps."""
        return self._where_known(stamps_ns, batch.interpolate, self._quats)

    def positions(self, stamps_ns: Array) -> Array:
        """Return a position for each stamp, likewise."""
        return self._where_known(stamps_ns, batch.interpolate_vectors, self._points)

    def move(self, pose: Pose) -> None:
        """Express the poses in another frame, by T_new_old."""
        self._quats = batch.multiply(pose[1], self._quats)
        self._points = batch.rotate(pose[1], self._points) + pose[0]

    def _where_known(
        self, stamps_ns: Array, interpolate: Callable[..., Array], rows: Array
    ) -> Array:
        at, times = stamps_ns / 1e9, self.times
        after = np.clip(np.searchsorted(times, at), 1, len(times) - 1)
        known = (
            (at >= times[0])
            & (at <= times[-1])
            & (times[after] - times[after - 1] <= self._max_gap)
        )
        return np.where(known[:, None], interpolate(times, rows, at), np.nan)


def _rows(path: Path, columns: int) -> Iterator[list[float]]:
    with path.open("rb") as start:
        encoding = text_encoding(start.read(4))
    order: list[int] | None = None
    started = False
    failure: InputError | None = None
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
            cells = _cells(line)
            if not cells or (started and cells[0].startswith("#")):
                continue
            if failure:  # A last line may be cut short; any other bad line is an error.
                raise failure
            if not started and (
                cells[0].startswith("#") or 2 * sum(map(_is_number, cells)) <= len(cells)
            ):
                order = _column_order(cells, columns) or order
                if number > MAX_HEADER:
                    raise InputError(f"its first {MAX_HEADER} lines hold no numbers")
                continue
            try:
                row = _numbers(cells, order, columns)
            except InputError as error:
                failure = InputError(f"line {number} {error}")
                if not started:
                    raise failure from None
                continue
            started = True
            if row:
                yield row


def _cells(line: str) -> list[str]:
    line = unicodedata.normalize("NFKC", line).replace('"', "").replace("\u2212", "-").strip()
    separator = next((mark for mark in ";|\t" if mark in line), None)
    if separator or ("." not in line and re.search(r"\d,\d+\s+-?\d", line)):
        cells = [cell.replace(",", ".") for cell in line.split(separator)]  # a decimal comma
    else:
        cells = line.split("," if "," in line else None)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _column_order(cells: list[str], columns: int) -> list[int] | None:
    names = []
    for cell in cells[cells[0] == "#" :]:
        word = re.sub(r"\[.*|\(.*|[^a-z]", "", cell.lower())
        if word == "t" or "time" in word or "stamp" in word:
            names.append("t")
        elif word == "w" or word.startswith(("q", "rot", "ori")):
            names.append("q" + word[-1])
        else:
            names.append(word[-1:])
    wanted = COLUMNS[:columns]
    return [names.index(name) for name in wanted] if set(wanted) <= set(names) else None


def _numbers(cells: list[str], order: list[int] | None, columns: int) -> list[float]:
    """Return one row, or nothing for a row in which the mocap had lost the body."""
    if len(cells) <= max(order) if order else len(cells) not in (columns, len(COLUMNS)):
        raise InputError(f"has {len(cells)} values; expected {' '.join(COLUMNS[:columns])}")
    chosen = [cells[index] or "nan" for index in order or range(columns)]
    if bad := [cell for cell in chosen if not _is_number(cell)]:
        raise InputError(f"has {bad[0]!r:.40}, which is not a number")
    row = [float(cell) for cell in chosen]
    size = sum(value * value for value in row[4:]) if columns > 4 else 1.0
    if not (isfinite(sum(row)) and size):
        return []
    if abs(size - 1.0) > 0.05:
        raise InputError(
            f"has a quaternion of length {size**0.5:.3g}; expected {' '.join(COLUMNS)}"
        )
    return row
