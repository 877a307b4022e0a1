import os
from pathlib import Path

import pytest

from so3_observer.bags.writer import write_bag
from so3_observer.cli import main


@pytest.fixture(scope="session")
def shared():
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("SO3_OBSERVER_DATA", default))
    if not (folder / "bags").is_dir():
        pytest.skip(
            "the shared recordings are missing: put them in ../shared or $SO3_OBSERVER_DATA"
        )
    return folder


@pytest.fixture
def cli(capsys):
    """Run so3-observer, check its exit code, and return all that it printed."""

    def run(*words, code=0):
        result = main([str(word) for word in words])
        printed = "".join(capsys.readouterr())
        assert result == code, printed
        return printed

    return run


@pytest.fixture
def bag_of(tmp_path):
    def write(events, name="bag"):
        write_bag(tmp_path / name, events)
        return tmp_path / name

    return write
