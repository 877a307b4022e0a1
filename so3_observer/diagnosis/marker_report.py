"""What the filter has found of the markers, in words: which have moved, and which contradict it."""

from collections.abc import Collection
from math import degrees

from ..fusion.aiding.markers.changes import HARMLESS_SHIFT, HARMLESS_TURN, Jump
from ..fusion.aiding.markers.kidnap import Contradiction
from ..fusion.aiding.markers.source import MarkerSource
from ..fusion.tuning import TIMEOUT
from ..health import Health, listed

SEVERAL = ". Several seldom move at once, so check the lens too"
MISLEADING = ("imu_mounting", "camera_frame", "camera_model", "marker_size", "mounting_wrong")
"""Faults that make sound markers seem to have moved."""


class MarkerReport:
    """Keeps three warnings true to the filter's present findings."""

    def __init__(self, markers: MarkerSource, health: Health) -> None:
        self._markers, self._health = markers, health
        self._suspects: Collection[int] = ()
        self._slips: list[Jump] = []
        self._contradiction: Contradiction | None = None

    def suspects(self) -> dict[int, str]:
        """Return the markers that are not where the map has them, each with how far it is off."""
        markers = self._markers
        if self._health.problems.keys() & MISLEADING:
            return {}
        found = {
            id_: f"{degrees(record.error):.1f} deg in the image"
            for id_, record in markers.noise.markers.items()
            if record.ever_suspect
        }
        for id_ in markers.landmarks.moved - markers.landmarks.applied.keys():
            if words := _size(*markers.landmarks.displacement(id_)):
                found[id_] = words
        return dict(sorted(found.items()))

    def listed_suspects(self) -> str:
        return listed(f"{id_} ({words})" for id_, words in self.suspects().items())

    def review(self, in_view: Collection[int]) -> None:
        self._name_suspects(in_view)
        self._name_jumps()
        kidnap = self._markers.kidnap
        if kidnap.latest and (kidnap.standing or kidnap.latest is not self._contradiction):
            self._contradiction = found = kidnap.latest
            self._health.warn(
                "pose_contradicted",
                f"at {found.since:.1f} s marker {listed(sorted(found.ids))} put the rig "
                f"{found.distance:.2f} m and {degrees(found.angle):.0f} degrees from the estimate"
                f"{', and the sigma covers both' * bool(kidnap.standing)}. Nothing is wrong if it "
                "was carried off (a kidnap); else check that marker's id and pose in the map",
            )

    def explain_restart(self, time: float) -> None:
        """Say what the filter gave way to, unless that was a kidnap, which `review` reports."""
        latest, (when, angle, id_) = self._markers.kidnap.latest, self._markers.miss
        if latest and abs(time - latest.time) < TIMEOUT:
            return
        culprit = "gravity was far from the estimate's vertical"
        if abs(time - when) < TIMEOUT:
            culprit = f"marker {id_} was {degrees(angle):.1f} degrees from its prediction"
        self._health.warn(
            "pose_contradicted",
            f"at {time:.1f} s {culprit}, and had been for a while, so the filter followed it. Look "
            "for a knock, a slip or a gap in a sensor just then; if it recurs, check the map and "
            "run `so3-observer calibrate`",
        )

    def _name_suspects(self, in_view: Collection[int]) -> None:
        found, known = self.suspects(), self._suspects
        self._suspects = found.keys()
        if not found:
            self._health.problems.pop("suspect_marker", None)
        elif found.keys() != known or found.keys() & in_view:
            ids = " ".join(map(str, list(found)[:12]))
            self._health.warn(
                "suspect_marker",
                f"suspect markers: {self.listed_suspects()}. The other markers agree with "
                f"the estimate: {'each' if len(found) > 1 else 'it'} has moved, or its id or pose "
                "in the map is wrong. `so3-observer survey --extend MAP --redo "
                f"{ids}` measures afresh{SEVERAL * (len(found) > 2)}",
            )

    def _name_jumps(self) -> None:
        changes, health = self._markers.changes, self._health
        slips = [jump for jump in changes.jumps if jump.is_slip and jump.kind and jump.decided]
        for jump in slips:
            if jump not in self._slips and (size := self._size_of(jump)):
                text = f"the wheels slipped by {size} on the way to marker {jump.marker}"
                health.warn("odometry_slip", f"{text}, which was reached at {jump.time:.1f} s")
        self._slips = slips
        case = changes.open_case()
        size = self._size_of(case[0]) if case and changes.is_certain else ""
        if not size or health.problems.keys() & MISLEADING:
            health.problems.pop("marker_or_slip", None)
            return
        ids = sorted({jump.marker for jump in case if not jump.is_slip})
        rivals = [f"marker {' or '.join(map(str, ids))} has moved"] * bool(ids)
        rivals += ["the wheels slipped"] * any(jump.is_slip for jump in case)
        health.warn(
            "marker_or_slip",
            f"at {case[0].time:.1f} s the markers and the wheels came to disagree by {size}: "
            f"perhaps {', or '.join(rivals)}. The sigma covers that; drive on past another "
            "marker, or another lap, to settle it",
        )

    def _size_of(self, jump: Jump) -> str:
        return _size(*self._markers.landmarks.displacement(jump.marker, jump.block.value))


def _size(shift: float, turn: float) -> str:
    """Return those of the two that matter."""
    words = [f"{shift:.2f} m"] * (shift > HARMLESS_SHIFT)
    return " and ".join(words + [f"{degrees(turn):.0f} deg"] * (turn > HARMLESS_TURN))
