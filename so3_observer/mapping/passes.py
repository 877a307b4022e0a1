"""What each marker's latest pass has shown: that it is in place, or that it is elsewhere."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import inf

from ..fusion.aiding.markers.changes import ChangeDetector
from ..fusion.aiding.markers.views import MarkerFrame
from ..fusion.tuning import SHORT_MEMORY
from ..storage.marker_map import Marker
from .candidates import MIN_TRACK


@dataclass
class Pass:
    before: Marker  # as the map had it when the pass began
    time: float  # of the newest image
    agreements: int = 0  # images in which it was within its gate
    misses: int = 0  # those in a row in which it was not


class Passes:
    """A *witness* is a marker that is past its trial, and is found where the map has it.

    Attributes:
        latest: each marker's pass.
        witness_time: when there last was one. The pose was right until then.
        disputed: the markers that have seemed to move since, each as it was before.
    """

    def __init__(self, markers: Mapping[int, Marker], tentative: Collection[int]) -> None:
        self._markers, self._tentative = markers, tentative
        self.latest: dict[int, Pass] = {}
        self.witness_time = -inf
        self.disputed: dict[int, Marker] = {}

    def is_long(self, marker_id: int) -> bool:
        """Return whether more images have agreed than a false id would give."""
        return marker_id in self.latest and self.latest[marker_id].agreements >= MIN_TRACK

    def dispute(self, marker_id: int) -> None:
        if marker_id in self.latest:
            self.disputed.setdefault(marker_id, self.latest[marker_id].before)

    def add(self, frame: MarkerFrame, used: Collection[int], changes: ChangeDetector) -> None:
        for id_ in (view.id for view in frame.views if view.id in self._markers):
            item = self.latest.get(id_)
            if not item or abs(frame.time - item.time) > SHORT_MEMORY:
                item = self.latest[id_] = Pass(self._markers[id_], frame.time)
            item.time, item.agreements = frame.time, item.agreements + (id_ in used)
            item.misses = 0 if id_ in used else item.misses + 1
        for jump in changes.jumps:
            if jump.kind and not jump.is_slip and jump.time > self.witness_time:
                self.dispute(jump.marker)
        if any(
            self.is_long(id_) and id_ not in self._tentative and id_ not in self.disputed
            for id_ in used
        ):
            self.witness_time = frame.time
            self.disputed.clear()
