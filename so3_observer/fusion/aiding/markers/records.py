"""Each marker's record against a trusted estimate, from which the suspect ones follow."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf

from ...filter.records import NOISE_MEMORY
from ...tuning import CONFIRMATIONS, SMALL_ANGLE, TIMEOUT

MAX_MARKERS = 4096  # whose record is kept
SUSPECT_STRIKES = 5  # rejections in a row, while other markers agree, that make one suspect


@dataclass(slots=True)
class MarkerRecord:
    seen: int = 0
    rejected: int = 0
    strikes: int = 0  # up with each rejection while others agree, down with each agreement
    ever_suspect: bool = False
    misled: bool = False  # whether a restart from it had to be undone
    error: float = 0.0  # rad, at the last rejection
    time: float = -inf  # of that rejection
    mean_square: float = 0.0  # rad^2, of its recent errors

    @property
    def suspect(self) -> bool:
        return self.strikes >= SUSPECT_STRIKES


class MarkerRecords(dict[int, MarkerRecord]):
    """By id, for all cameras."""

    def note(
        self,
        time: float,
        ids: Sequence[int],
        errors: Sequence[float],
        passed: Sequence[bool],
        witnesses: int,
        sure: bool,
    ) -> None:
        """Keep the verdicts on one image, in which `witnesses` markers agree with the estimate.

        With no witness the fault may be the mocap's. Then only a marker that has never agreed
        is blamed, and only while other markers make the heading `sure`.
        """
        # Where the estimate is off, all markers miss alike, and the gate may fall between them.
        shared = 2.0 * min(errors) if any(passed) else 0.0
        for id_, error, accepted in zip(ids, errors, passed):
            record = self.get(id_)
            if record is None:
                if len(self) >= MAX_MARKERS:
                    continue
                record = self[id_] = MarkerRecord()
            record.seen += 1
            memory = min(record.seen, NOISE_MEMORY)
            record.mean_square += (error * error - record.mean_square) / memory
            if accepted:
                if record.strikes:
                    record.strikes = max(record.strikes - 2, 0)
                continue
            # A marker that has moved misses alike each time. A false id turns up anywhere.
            alike = abs(error - record.error) < SMALL_ANGLE and abs(time - record.time) < TIMEOUT
            record.rejected += 1
            record.error, record.time = error, time
            never_agreed = record.rejected == record.seen
            if not alike or error < shared:
                record.strikes = record.strikes if record.suspect else 0
            elif never_agreed and witnesses >= 2 and error > SMALL_ANGLE:
                record.strikes += SUSPECT_STRIKES - CONFIRMATIONS
            elif witnesses or (never_agreed and sure):
                record.strikes += 1
            record.strikes = min(record.strikes, 2 * SUSPECT_STRIKES)
            record.ever_suspect |= record.suspect
        if witnesses >= 2:
            self._note_swaps(
                [self[id_] for id_, fits in zip(ids, passed) if id_ in self and not fits]
            )

    @staticmethod
    def _note_swaps(missed: list[MarkerRecord]) -> None:
        """Two swapped markers miss by the same angle, so the case against one holds for both."""
        angles = [record.error for record in missed if record.suspect]
        for record in missed:
            is_alike = any(abs(record.error - angle) < SMALL_ANGLE for angle in angles)
            if is_alike and record.rejected == record.seen and record.error > 2.0 * SMALL_ANGLE:
                record.strikes, record.ever_suspect = max(record.strikes, SUSPECT_STRIKES), True

    def convict(self, ids: Iterable[int]) -> None:
        """Suspect markers that have led the estimate astray, whatever restarts follow."""
        for id_ in ids:
            record = self.setdefault(id_, MarkerRecord())
            record.strikes, record.ever_suspect, record.misled = 2 * SUSPECT_STRIKES, True, True

    def clear_strikes(self) -> None:
        """The estimate has proved wrong, so the markers that contradicted it are cleared."""
        for record in self.values():
            if not record.misled:
                record.strikes, record.ever_suspect = 0, False

    def is_suspect(self, marker_id: int) -> bool:
        return marker_id in self and self[marker_id].suspect

    def mostly_agreed(self, marker_id: int) -> bool:
        return marker_id in self and 2 * self[marker_id].rejected < self[marker_id].seen
