"""`so3-observer`. Each command imports what it needs when it runs, so that all start quickly."""

import argparse
import gc
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .errors import InputError
from .files import write_text
from .parameters.parameter_files import format_parameters, parse_assignments, read_parameters
from .parameters.stage_settings import PAPER, SPECS
from .reports.summary import printable

Arguments = argparse.Namespace


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # The stages make many short-lived tuples and no cycles; frequent collection only costs time.
    gc.set_threshold(50_000)
    try:
        return arguments.run(arguments) or 0
    except (InputError, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        if error.name not in ("rosbags", "mcap", "zstandard"):  # These only pip has.
            raise
        print(f"error: {error}; try: pip install rosbags mcap", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="so3-observer", description="Attitude and gyro bias from a gyro, gravity and markers."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[Arguments], int | None], parameters: bool = True
    ) -> Callable[..., Any]:
        name = run.__name__.strip("_").replace("_", "-")
        sub = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        sub.set_defaults(run=run)
        if parameters:
            sub.add_argument("--params", type=Path, metavar="FILE", help="a ROS parameter file")
            sub.add_argument(
                "-p", action="append", default=[], metavar="NAME:=VALUE", help="one parameter"
            )
        return sub.add_argument

    bag: dict[str, Any] = {"type": Path, "metavar": "BAG", "help": "a bag's folder or file"}
    folder: dict[str, Any] = {
        "type": Path,
        "metavar": "DIR",
        "required": True,
        "help": "the output folder",
    }
    scene: dict[str, Any] = {
        "action": "append",
        "default": [],
        "metavar": "NAME:=VALUE",
        "help": "a simulator parameter",
    }

    add = command(_replay)
    add("bag", **bag)
    add("--out", **folder)
    add("--truth", type=Path, metavar="FILE", help="the IMU's true attitude as a TUM file")
    add("--true-bias", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in rad/s, if known")
    add("--detect", action="store_true", help="use the images, not recorded lines of sight")
    add("--no-report", action="store_true", help="write no report.html")

    command(_check)("bag", **bag)

    add = command(_calibrate)
    add("bag", **bag)
    add("--out", type=Path, metavar="FILE", required=True, help="the parameter file to write")

    add = command(_certify)
    add("bag", nargs="?", **bag)
    add("--map", type=Path, metavar="FILE", help="a marker map, in place of a bag")
    add("--path", type=Path, metavar="FILE", help="rows of 'time x y z', or a TUM file")
    add("--rate-bound", type=float, default=2.0, metavar="X", help="fastest turn on it (2 rad/s)")
    add("--out", type=Path, metavar="FILE", help="a parameter file for the gains")

    add = command(_markers, parameters=False)
    add("--out", **folder)
    add("--ids", type=int, nargs="+", default=[1, 2, 3, 4], metavar="ID", help="default: 1 2 3 4")
    add("--size", type=float, default=0.15, metavar="M", help="side of the black square (0.15)")
    add("--dictionary", default=SPECS["dictionary"].default, help="default: %(default)s")
    add("--border-bits", type=int, choices=(1, 2), default=1, help="default: 1")
    add("--paper", choices=("a4", "a3", "letter"), default="a4", help="default: a4")

    add = command(_detect)
    add("image", type=Path, metavar="IMAGE", help="a JPEG or PNG")
    add("--dictionary", help=f"default: {SPECS['dictionary'].default}")
    add("--calibration", metavar="FILE", help="a ROS, OpenCV or Kalibr calibration")
    add("--out", type=Path, metavar="FILE", help="a copy with the markers outlined")

    add = command(_simulate, parameters=False)
    add(
        "--out", type=Path, metavar="BAG", required=True, help="the bag's folder, which must be new"
    )
    add("--storage", choices=("mcap", "sqlite3"), default="mcap", help="Humble plays sqlite3")
    add("-s", **scene)

    add = command(_demo)
    add("--out", type=Path, default=Path("out/demo"), metavar="DIR", help="default: out/demo")
    add("-s", **scene)

    add = command(_paper_example, parameters=False)
    add("--out", **folder)
    add("--k-r", type=float, default=PAPER["k_r"], metavar="X", help="default: %(default)s")
    add("--k-gamma", type=float, default=PAPER["k_gamma"], metavar="X", help="default: %(default)s")
    add("--step", type=float, default=1e-4, metavar="S", help="default: %(default)s")

    add = command(_paper_experiment, parameters=False)
    add("--out", **folder)
    add("--seed", type=int, default=0, help="default: 0")
    return parser


def _replay(arguments: Arguments) -> None:
    """Run the four stages over a bag, and write the estimate and a report."""
    from .commands.replay import ReplayOptions, replay

    true_bias = arguments.true_bias and SPECS["initial_bias"].convert(
        "--true-bias", arguments.true_bias
    )
    options = ReplayOptions(
        truth_file=arguments.truth,
        true_bias=true_bias,
        detect=arguments.detect,
        report=not arguments.no_report,
        progress=sys.stderr.isatty(),
        inputs=(arguments.params,),
    )
    print(replay(arguments.bag, arguments.out, _parameters(arguments), options))
    print(f"Wrote estimate.csv, estimate.tum{', report.html' * options.report} in {arguments.out}")
    if arguments.no_report and (arguments.out / "report.html").exists():
        print("The report.html there is from an earlier run.")


def _check(arguments: Arguments) -> int:
    """Say whether a recording will work, and what to change."""
    from .commands.check import check

    summary, works = check(arguments.bag, _parameters(arguments), sys.stderr.isatty())
    print(summary)
    return 0 if works else 1


def _calibrate(arguments: Arguments) -> None:
    """Find the camera's mounting and the time offsets from a minute of waving the rig."""
    from .calibration.mocap_fit import calibrate

    _require_parameter_file(arguments)
    summary, values = calibrate(arguments.bag, _parameters(arguments), sys.stderr.isatty())
    print(summary)
    _write_parameters(arguments, values, str(summary))


def _certify(arguments: Arguments) -> None:
    """Hold Theorem 1 against a bag, or a marker map and a path, and design gains."""
    from .commands.certify import certify, geometry_of_bag, geometry_of_path

    parameters = _parameters(arguments)
    _require_parameter_file(arguments, arguments.map, arguments.path)
    if arguments.bag and not (arguments.map or arguments.path):
        log, warnings = geometry_of_bag(arguments.bag, parameters, sys.stderr.isatty())
    elif arguments.map and arguments.path and not arguments.bag:
        log = geometry_of_path(arguments.map, arguments.path, parameters, arguments.rate_bound)
        warnings = []
    else:
        raise InputError("give either a bag, or both --map and --path")
    summary, gains = certify(log, parameters)
    summary.warnings += warnings
    print(summary)
    if arguments.out:
        if not gains:
            raise InputError("no usable gains meet the conditions, so no file is written")
        _write_parameters(arguments, gains, str(summary))


def _markers(arguments: Arguments) -> None:
    """Write printable markers at true size, and a marker map to fill in."""
    from .commands.markers import write_markers

    names = ("out", "ids", "size", "dictionary", "border_bits", "paper")
    print(write_markers(*(getattr(arguments, name) for name in names)))


def _detect(arguments: Arguments) -> None:
    """Show the markers in one picture, with their lines of sight."""
    from .commands.detect import detect

    flags = {"dictionary": arguments.dictionary, "calibration_file": arguments.calibration}
    parameters = _parameters(arguments) | {name: flag for name, flag in flags.items() if flag}
    print(detect(arguments.image, parameters, arguments.out))


def _simulate(arguments: Arguments) -> None:
    """Write a simulated recording as a bag."""
    from .bags.writer import write_bag
    from .simulation.scene import Scene
    from .simulation.sensors import Sensors

    write_bag(arguments.out, Sensors(Scene(_scene(arguments))), arguments.storage)
    print(f"Wrote the simulated bag {arguments.out}")


def _demo(arguments: Arguments) -> None:
    """Run the simulator and the four nodes as separate processes; this needs ROS 2."""
    from importlib.util import find_spec

    if not (find_spec("rclpy") and find_spec("tf2_msgs")):
        raise InputError("the demo needs ROS 2: source an install, or run tools/demo in a clone")
    from .commands.demo import run_demo

    run_demo(arguments.out, _parameters(arguments), _scene(arguments))


def _paper_example(arguments: Arguments) -> None:
    """Run the paper's numerical example, and draw its two error plots."""
    from .commands.paper_example import run_example

    print(run_example(arguments.out, arguments.k_r, arguments.k_gamma, arguments.step))
    print(f"Wrote errors.csv and errors.png in {arguments.out}")


def _paper_experiment(arguments: Arguments) -> None:
    """Run the set-up of the paper's experiment in simulation."""
    from .commands.paper_example import run_experiment

    print(run_experiment(arguments.out, arguments.seed))
    print(f"Wrote estimate.csv, estimate.tum, report.html in {arguments.out}")


def _parameters(arguments: Arguments) -> dict[str, Any]:
    from_file = read_parameters(arguments.params) if arguments.params else {}
    return from_file | parse_assignments(arguments.p)


def _scene(arguments: Arguments) -> Any:
    from .simulation.scene import SceneSettings

    settings = SceneSettings(**parse_assignments(arguments.s, SceneSettings.specs()))
    if not settings.duration:
        raise InputError("duration must be above 0 here, so that the run ends")
    return settings


def _require_parameter_file(arguments: Arguments, *inputs: Path | None) -> None:
    """Refuse, before the work starts, an --out that would overwrite an input or another file."""
    out = arguments.out
    if out is None or not out.exists():
        return
    if any(path and path.resolve() == out.resolve() for path in (arguments.params, *inputs)):
        raise InputError(f"{out} is an input; choose another --out")
    try:
        read_parameters(out)
    except InputError:
        if out.is_dir() or out.stat().st_size:
            raise InputError(
                f"{out} exists and is no parameter file; choose another --out"
            ) from None


def _write_parameters(arguments: Arguments, values: dict[str, Any], comment: str) -> None:
    """Write the results together with the parameters given, so that the file stands alone."""
    write_text(arguments.out, format_parameters(_parameters(arguments) | values, comment))
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    sys.exit(main())
