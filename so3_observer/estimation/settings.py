"""Parameters, each defined once: the ROS declarations, `-p` and the manual all come from these."""

from dataclasses import dataclass, field, fields
from math import isfinite
from typing import Any

from ..errors import InputError


@dataclass(frozen=True)
class Spec:
    """What a parameter means and which values it takes."""

    default: Any
    description: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()  # the lengths allowed for a list of numbers
    live: bool = False  # may change while a node runs

    def convert(self, name: str, value: Any) -> Any:
        """Return the value in the parameter's own type, or raise InputError with the reason."""
        if isinstance(self.default, tuple):
            return self._convert_list(name, value)
        if isinstance(self.default, bool):
            if str(value).lower() not in ("true", "false"):
                raise InputError(f"{name} must be true or false, not {_shown(value)}")
            return str(value).lower() == "true"
        if isinstance(self.default, str):
            if not isinstance(value, str):
                raise InputError(f"{name} must be text, not {_shown(value)}; put it in quotes")
            if self.choices and value not in self.choices:
                raise InputError(f"{name} must be one of {', '.join(self.choices)}, not {value!r}")
            return value
        number = self._convert_number(name, value)
        if isinstance(self.default, int):
            if not number.is_integer():
                raise InputError(f"{name} must be a whole number, not {number:g}")
            return int(number)
        return number

    def _convert_list(self, name: str, value: Any) -> tuple[Any, ...]:
        if isinstance(value, (str, dict)) or not hasattr(value, "__len__"):
            raise InputError(f"{name} must be a list in square brackets, not {_shown(value)}")
        if not self.lengths:
            if not all(isinstance(item, str) for item in value):
                raise InputError(f"{name} must be a list of text, not {_shown(value)}")
            return tuple(value)
        if len(value) not in self.lengths:
            raise InputError(f"{name} needs {max(self.lengths)} numbers, not {len(value)}")
        return tuple(self._convert_number(name, item) for item in value)

    def _convert_number(self, name: str, value: Any) -> float:
        number = as_number(name, value)
        if self.limits and not self.limits[0] <= number <= self.limits[1]:
            low, high = self.limits
            raise InputError(f"{name} must be from {low:g} to {high:g}, not {number:g}")
        return number


def as_number(name: str, value: Any) -> float:
    """Return a finite float. Text counts, because YAML 1.1 reads 1e-3 as text."""
    try:
        if not isinstance(value, bool) and isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a finite number, not {_shown(value)}")


def _shown(value: Any) -> str:
    return f"{value!r:.60}"


def parameter(default: Any, description: str, unit: str = "", **rules: Any) -> Any:
    """Define a field of a `Settings` dataclass; `rules` are the other fields of `Spec`."""
    return field(default=default, metadata={"spec": Spec(default, description, unit, **rules)})


@dataclass(frozen=True)
class Settings:
    """A group of parameters, checked and converted on construction."""

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        return {item.name: item.metadata["spec"] for item in fields(cls)}

    def __post_init__(self) -> None:
        for name, spec in self.specs().items():
            object.__setattr__(self, name, spec.convert(name, getattr(self, name)))


@dataclass(frozen=True)
class FilterSettings(Settings):
    """The gains, the sensors' noise, and a switch for each addition to the paper's observer."""

    gain_mode: str = parameter(
        "constant",
        "`constant` is the paper's law; `riccati` takes matrix gains from the noise parameters.",
        choices=("constant", "riccati"),
        live=True,
    )
    k_r: float = parameter(4.0, "Attitude gain k_R.", "1/s", limits=(0.0, 1e4), live=True)
    k_gamma: float = parameter(1.0, "Bias gain k_gamma.", "1/s^2", limits=(0.0, 1e4), live=True)
    marker_weight: float = parameter(
        1.0, "Weight of each line of sight in `constant` mode.", limits=(0.0, 1e3), live=True
    )
    gravity_weight: float = parameter(
        0.05, "Weight of gravity in `constant` mode.", limits=(0.0, 1e3), live=True
    )
    gyro_noise: float = parameter(
        8e-4, "Gyro noise density.", "rad/s/sqrt(Hz)", limits=(1e-7, 1.0), live=True
    )
    gyro_scale_noise: float = parameter(
        2e-3,
        "Further gyro noise density for each rad/s of rate: scale and alignment errors.",
        "1/sqrt(Hz)",
        limits=(0.0, 1.0),
        live=True,
    )
    bias_noise: float = parameter(
        7e-5, "Random walk of the gyro bias.", "rad/s/sqrt(s)", limits=(0.0, 1.0), live=True
    )
    gravity_noise: float = parameter(
        0.015,
        "Least noise density of the gravity direction; more is measured and added.",
        "rad/sqrt(Hz)",
        limits=(1e-6, 1.0),
        live=True,
    )
    sighting_noise: float = parameter(
        1e-3,
        "Least noise of a line of sight on each axis; more is measured and added.",
        "rad",
        limits=(1e-6, 1.0),
        live=True,
    )
    initial_bias_sigma: float = parameter(
        0.2, "How far the bias may be from its initial value.", "rad/s", limits=(1e-6, 10.0)
    )
    outlier_angle: float = parameter(
        0.012,
        "A line of sight is an outlier beyond both this angle and four standard deviations.",
        "rad",
        limits=(1e-3, 3.2),
        live=True,
    )
    compensate_delay: bool = parameter(True, "Apply a late sighting at its own stamp.")
    compensate_acceleration: bool = parameter(
        True, "Compare the accelerometer with gravity plus the acceleration of the positions."
    )
    smooth_gravity: bool = parameter(
        True,
        "Smooth gravity in the gyro's frame, with Riccati gains while no marker is seen. Off, "
        "each sample is normalised and applied as in the paper, with no compensation.",
    )
    fast_start: bool = parameter(
        True, "Find the bias with Riccati gains at a start, then hand over to the constant ones."
    )
    reject_outliers: bool = parameter(True, "Leave out directions that disagree.", live=True)
    reinitialize: bool = parameter(
        True, "Start again from the directions when that is plainly better.", live=True
    )
