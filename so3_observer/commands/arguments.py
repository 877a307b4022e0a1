"""The arguments that several commands share."""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..parameters.parameter_files import parse_assignments, read_parameters


def path(text: str) -> Path:
    return Path(text).expanduser()


def add_bag(parser: ArgumentParser, **options: Any) -> None:
    parser.add_argument("bag", type=path, metavar="BAG", help="a bag's folder or file", **options)


def add_folder(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=path, metavar="DIR", required=True, help="the output folder")


def add_parameters(parser: ArgumentParser) -> None:
    parser.add_argument("--params", type=path, metavar="FILE", help="a ROS parameter file")
    parser.add_argument(
        "-p", action="append", default=[], metavar="NAME:=VALUE", help="one parameter"
    )


def add_scene(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-s", action="append", default=[], metavar="NAME:=VALUE", help="a simulator parameter"
    )


def parameters_of(arguments: Namespace) -> dict[str, Any]:
    from_file = read_parameters(arguments.params) if arguments.params else {}
    return from_file | parse_assignments(arguments.p)


def scene_of(arguments: Namespace) -> Any:
    from ..simulation.scene import SceneSettings

    settings = SceneSettings(**parse_assignments(arguments.s, SceneSettings.specs()))
    if not settings.duration:
        raise InputError("duration must be above 0 here, so that the run ends")
    return settings


def shows_progress() -> bool:
    return sys.stderr.isatty()


def command_line(*words: object, like: Namespace | None = None) -> str:
    """Return a command to suggest, with the parameters that were given to this one."""
    extra = ["--params", like.params] if like and like.params else []
    extra += [word for item in (like.p if like else ()) for word in ("-p", item)]
    return f"`{shlex.join(map(str, ['so3-observer', *words, *extra]))}`"


def require_replaceable(
    out: Path | None, read: Callable[[Path], object], kind: str, *inputs: Path | str | None
) -> None:
    """Refuse, before the work starts, an output that would overwrite an input or another file."""
    if out is None or not out.exists():
        return
    if any(item and path(str(item)).resolve() == out.resolve() for item in inputs):
        raise InputError(f"{out} is an input; choose another --out")
    try:
        read(out)
    except InputError:
        if out.is_dir() or out.stat().st_size:
            raise InputError(f"{out} exists and is no {kind}; choose another --out") from None


@contextmanager
def fitting(progress: bool) -> Iterator[Callable[[], object]]:
    """Give a function that a fit calls at each step, to show its progress."""
    from tqdm import tqdm

    with tqdm(desc="fitting", unit=" steps", leave=False, disable=not progress) as bar:
        yield bar.update
