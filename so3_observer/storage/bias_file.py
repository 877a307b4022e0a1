"""The file that keeps the gyro bias between runs."""

from pathlib import Path

from ..errors import InputError
from ..files import read_yaml, write_text
from ..geometry.so3 import Floats
from ..parameters.stage_settings import SPECS

FORMAT = 1


def read_bias(path: Path) -> tuple[float, ...]:
    document = read_yaml(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a bias file of format {FORMAT}")
    return SPECS["initial_bias"].convert(f"gyro_bias in {path}", document.get("gyro_bias"))


def write_bias(path: Path, bias: Floats) -> None:
    numbers = ", ".join(f"{value:.8f}" for value in bias)
    write_text(path, f"format: {FORMAT}\ngyro_bias: [{numbers}]  # rad/s, IMU frame\n")
