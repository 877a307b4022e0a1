"""What each marker's latest pass has shown: that it is in place, or that it is elsewhere."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import hypot, inf

from ..fusion.aiding.markers.changes import HARMLESS_SHIFT, HARMLESS_TURN, ChangeDetector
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
    """A *witness* is a marker that is past its trial, and is found where the estimate expected it.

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
        doubted = set(self._tentative)
        for jump in changes.jumps:
            shift, turn = (hypot(*jump.block.value[at : at + 3]) for at in (0, 3))
            if jump.time > self.witness_time and (shift > HARMLESS_SHIFT or turn > HARMLESS_TURN):
                doubted.add(jump.marker)  # After a slip, any marker is found in place.
                if not jump.is_slip:
                    self.dispute(jump.marker)
        witnesses = set(filter(self.is_long, used)) - doubted - self.disputed.keys()
        if witnesses and not changes.in_doubt:
            self.witness_time = frame.time
            self.disputed.clear()
