"""What a sensor's input needs of the observer: the IMU's clock and frame, TF, and the filter."""

from dataclasses import dataclass
from typing import Any

from ..frames.transforms import TransformHistory
from ..fusion.aiding.markers.views import MarkerFrame
from ..fusion.core import Filter
from ..fusion.tuning import HISTORY
from ..health import Health
from ..messages.records import SECOND
from ..parameters.stage_settings import ObserverSettings


@dataclass
class Context:
    settings: ObserverSettings
    health: Health
    history: TransformHistory
    filter: Filter
    imu_frame: str = ""
    stamp_ns: int | None = None  # of the newest IMU sample
    origin_ns: int = 0  # the stamp at the filter's time zero
    may_seek: bool = False  # whether stamps that go back are a bag's seek, and no clock being set
    image: MarkerFrame | None = None  # the newest that reached the filter

    def time(self, stamp_ns: int) -> float:
        """Return the filter's time at a stamp of the IMU's clock."""
        return (stamp_ns - self.origin_ns) / SECOND

    def is_on_time(self, stamp_ns: int, sensor: str) -> bool:
        """Return whether a stamp is near the IMU's, and else count that under `<sensor>_clock`."""
        if self.stamp_ns is None:
            return False
        if abs(lead := (stamp_ns - self.stamp_ns) / SECOND) > HISTORY:
            self.health.warn(
                f"{sensor}_clock",
                f"{sensor} stamps are {against_imu(lead)}, so it is left out; stamp both from one "
                "clock",
            )
        return abs(lead) <= HISTORY


class SensorInput:
    """Makes one sensor's messages usable, and gives them to its source in the filter."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def add(self, message: Any) -> None:
        raise NotImplementedError

    def poll(self) -> None:
        """Do what no message prompts. This is called at up to 60 Hz."""

    def status(self) -> dict[str, str]:
        return {}


def against_imu(lead: float) -> str:
    return f"{abs(lead):.1f} s {'ahead of' if lead > 0.0 else 'behind'} the IMU's"
