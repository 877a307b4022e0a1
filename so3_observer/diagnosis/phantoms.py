"""Recognises false ids, which a small family reads in any clutter: they come for one picture."""

from collections import Counter, deque
from collections.abc import Collection, Mapping
from math import radians

from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health, listed

WINDOW = 0.3  # s before and after, in which a real marker is seen again
NEAR = radians(10.0)  # and how near; at 2 rad/s that is a picture at 12 Hz
MIN_PICTURES = 3  # in that window; with fewer, real markers come singly too
MIN_SHARE, MIN_COUNT, MIN_IDS = 0.1, 10, 3  # of the pictures, to speak of it
LOOK_EVERY = 4  # pictures
MAX_IDS = 4096


def is_lone(id_: int, ray: Floats, others: Collection[Mapping[int, Floats]]) -> bool:
    """Return whether none of the neighbouring pictures has a marker near where one picture has."""
    return len(others) >= MIN_PICTURES and not any(
        id_ in other and so3.angle_between(ray, other[id_]) < NEAR for other in others
    )


class PhantomMonitor:
    """For one camera."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._recent: deque[tuple[float, Mapping[int, Floats], set[int]]] = deque(maxlen=64)
        self._pictures = self._looks = self._haunted = 0
        self._ids: Counter[int] = Counter()
        self._steady: Counter[int] = Counter()

    def add(self, time: float, rays: Mapping[int, Floats]) -> None:
        recent = self._recent
        recent.append((time, rays, set()))
        self._pictures += 1
        while not 0.0 <= time - recent[0][0] <= 2.0 * WINDOW:
            recent.popleft()
        if self._pictures % LOOK_EVERY:
            return
        _, middle, agreed = looked_at = recent[len(recent) // 2]
        others = [item[1] for item in recent if item is not looked_at]
        brief = {id_ for id_ in middle.keys() - agreed if is_lone(id_, middle[id_], others)}
        if len(self._steady) < MAX_IDS:
            self._steady.update(middle.keys() - brief)
        # A real marker flickers too, in blur or at an edge, but it is steady at other times.
        lone = [id_ for id_ in brief if self._steady[id_] <= self._ids[id_] + 1]
        self._looks += 1
        self._haunted += bool(lone)
        self._ids.update(lone if len(self._ids) < MAX_IDS else ())
        often = self._haunted >= max(MIN_COUNT, MIN_SHARE * self._looks)
        if lone and often and len(self._ids) >= MIN_IDS:
            self._health.warn(
                "phantom_ids",
                f"{self._haunted / self._looks:.0%} of the pictures have a false id, which is gone "
                f"in the next ({listed(sorted(self._ids))}); they are left out. Use a family with "
                "more bits, such as DICT_APRILTAG_36h11",
            )

    def note_agreement(self, rays: Mapping[int, Floats], ids: Collection[int]) -> None:
        """Markers that agree with the estimate are real, however briefly they were seen."""
        for _, own, agreed in reversed(self._recent):
            if own is rays:
                agreed.update(ids)
                return
