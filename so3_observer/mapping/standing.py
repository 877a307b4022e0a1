"""Which markers are given, new, moved or still unsure, for rviz, /diagnostics and the report."""

from collections.abc import Mapping
from enum import Enum
from math import degrees, dist
from typing import NamedTuple

from ..frames.markers import Markers
from ..geometry import so3
from ..health import LONG_LIST, Health, listed
from ..storage.marker_map import Marker
from .candidates import Doubt, Finding


class Kind(Enum):
    GIVEN = "given"
    NEW = "new"
    MOVED = "moved"
    UNSURE = "unsure"
    REFUSED = "refused"


TOLD = (Kind.NEW, Kind.MOVED, Kind.REFUSED)


class Standing(NamedTuple):
    kind: Kind
    marker: Marker  # with z up; outside the map it has only a rough position
    words: str = ""  # by how much, or why


def standings(markers: Markers, findings: Mapping[int, Finding]) -> dict[int, Standing]:
    """Return each marker of the map, and each that is kept out of it, in order of id."""
    found = {}
    for id_, (doubt, position, size, _) in findings.items():
        kind = Kind.REFUSED if doubt in (Doubt.MOVES, Doubt.WRONG_SIZE) else Kind.UNSURE
        found[id_] = Standing(kind, Marker(position), doubt.value.format(size=size))
    for id_, marker in markers.map.items():
        given, sigma = markers.given.get(id_), f"sigma {marker.sigma or 0.0:.3f} m"
        if given is None:
            found[id_] = Standing(Kind.NEW, markers.to_up(marker), sigma)
        elif marker is given:
            found[id_] = Standing(Kind.GIVEN, markers.to_up(marker))
        else:
            words = f"by {dist(marker.position, given.position):.2f} m"
            if marker.quat_xyzw and given.quat_xyzw:
                words += f" and {degrees(so3.distance(marker.quat_xyzw, given.quat_xyzw)):.0f} deg"
            found[id_] = Standing(Kind.MOVED, markers.to_up(marker), f"{words}, {sigma}")
    return dict(sorted(found.items()))


def in_words(found: Mapping[int, Standing]) -> dict[str, str]:
    """Return a list of markers for each kind."""
    entries: dict[Kind, list[str]] = {kind: [] for kind in Kind}
    for id_, item in found.items():
        entries[item.kind].append(f"{id_} ({item.words})" if item.words else str(id_))
    return {f"map: {kind.value}": listed(own, LONG_LIST) for kind, own in entries.items()}


class Notices:
    """Says when the map has changed, and which new markers are not of the `size` in metres."""

    def __init__(self, health: Health, size: float, is_assumed: bool) -> None:
        self._health, self._size, self._is_assumed = health, size, is_assumed
        self._told: set[tuple[int, Kind]] = set()
        self._sized: list[int] = []

    def note_verdict(self) -> None:
        if self._is_assumed:
            self._health.warn(
                "size_assumed",
                f"new markers are taken to be {self._size:g} m, since the map gives no size. If "
                "they are not, the map's scale is wrong by as much: set new_marker_size",
            )

    def review(self, found: Mapping[int, Standing], findings: Mapping[int, Finding]) -> None:
        changes = {id_: item.kind for id_, item in found.items() if item.kind in TOLD}
        if self._told != (told := set(changes.items())):
            self._told = told
            lists = [
                f"{kind.value}: {listed(ids)}"
                for kind in TOLD
                if (ids := [id_ for id_ in changes if changes[id_] is kind])
            ]
            self._health.warn("map_updated", f"markers {'; '.join(lists) or 'as they were given'}")
        sized = [id_ for id_, item in findings.items() if item.doubt is Doubt.WRONG_SIZE]
        if not sized:
            self._health.problems.pop("new_marker_size", None)
        elif sized != self._sized:
            sizes = listed(f"marker {id_} measures {findings[id_].size:.3f} m" for id_ in sized)
            self._health.warn(
                "new_marker_size",
                f"{sizes}, and is not added: new markers are taken to be {self._size:g} m. Set "
                "new_marker_size or print it again, unless it was moving along the rig's way",
            )
        self._sized = sized
