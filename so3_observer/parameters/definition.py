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
        return {item.name: item.metadata["spec"] for item in fields(cls) if item.metadata}

    def __post_init__(self) -> None:
        for name, spec in self.specs().items():
            object.__setattr__(self, name, spec.convert(name, getattr(self, name)))
