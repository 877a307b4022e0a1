"""Holds Theorem 1 against a bag, or against a marker map and a planned path."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from itertools import pairwise
from math import ceil, degrees, floor, log10
from pathlib import Path
from typing import Any

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..bags.trajectory import read_trajectory
from ..errors import InputError
from ..files import write_text
from ..frames.world import QUAT_UP_WORLD
from ..geometry import so3
from ..health import listed
from ..paper.certificate import REACH, GeometryLog, judge
from ..paper.theorem import Geometry, Theorem
from ..parameters.parameter_files import format_parameters, read_parameters
from ..parameters.stage_settings import SPECS, ObserverSettings, select
from ..reports.assessment import warnings_of
from ..stages.pipeline import Pipeline
from ..stages.reference_stage import MIN_DISTANCE
from ..storage.marker_map import read_marker_map
from ..summary import Summary
from .arguments import add_bag, add_parameters, parameters_of, require_replaceable, shows_progress
from .arguments import path as as_path

PATH_STEP = 0.01  # s


def add_arguments(parser: ArgumentParser) -> None:
    add_parameters(parser)
    add_bag(parser, nargs="?")
    add = parser.add_argument
    add("--map", type=as_path, metavar="FILE", help="a marker map, in place of a bag")
    add("--path", type=as_path, metavar="FILE", help="rows of 'time x y z', or a TUM file")
    add("--rate-bound", type=float, default=2.0, metavar="X", help="fastest turn on it (2 rad/s)")
    add("--out", type=as_path, metavar="FILE", help="a parameter file for the gains")


def run(arguments: Namespace) -> None:
    parameters, out = parameters_of(arguments), arguments.out
    inputs = (arguments.params, arguments.map, arguments.path)
    require_replaceable(out, read_parameters, "parameter file", *inputs)
    if arguments.bag and not (arguments.map or arguments.path):
        log, warnings = geometry_of_bag(arguments.bag, parameters, shows_progress())
    elif arguments.map and arguments.path and not arguments.bag:
        log = geometry_of_path(arguments.map, arguments.path, parameters, arguments.rate_bound)
        warnings = []
    else:
        raise InputError("give either a bag, or both --map and --path")
    summary, gains = certify(log, parameters)
    summary.warnings += warnings
    if out and gains:
        write_text(out, format_parameters(parameters | gains, summary.body()))
        summary.facts["wrote"] = str(out)
    print(summary)
    if out and not gains:
        raise InputError("no usable gains meet the conditions, so no file is written")


def geometry_of_bag(
    path: Path, parameters: Mapping[str, Any], progress: bool
) -> tuple[GeometryLog, list[str]]:
    """Return the geometry that the observer met, and the run's warnings."""
    with Bag(path) as bag:
        playback = Playback(bag, parameters)
        pipeline = Pipeline(playback.parameters | {"update_map": False})
        for _ in playback.run(pipeline, progress):
            pass
        pipeline.observer_status.verdict()
        return pipeline.observer.images.geometry, bag.notes + warnings_of(pipeline)


def geometry_of_path(
    map_path: Path, path: Path, parameters: Mapping[str, Any], rate_bound: float
) -> GeometryLog:
    """Return the geometry along straight lines between waypoints, with every marker in view."""
    settings = select(ObserverSettings, parameters)
    markers, waypoints = read_marker_map(map_path), read_trajectory(path, columns=4).tolist()
    down = so3.rotate(so3.inverse(QUAT_UP_WORLD[settings.world_up]), so3.DOWN)
    weights = [settings.marker_weight] * len(markers) + [
        settings.gravity_weight * settings.use_gravity
    ]
    if waypoints[-1][0] - waypoints[0][0] > 7200.0:
        raise InputError(f"{path} lasts more than the limit of two hours; are its times seconds?")
    log = GeometryLog(step=0.0)
    log.rate_bound = rate_bound
    for (start, *here), (end, *there) in pairwise(waypoints):
        count = ceil((end - start) / PATH_STEP - 1e-6)
        for index in range(count + (end == waypoints[-1][0])):
            time = start + (end - start) * index / count - waypoints[0][0]
            position = so3.add(here, so3.scaled(so3.subtract(there, here), index / count))
            offsets = [so3.subtract(marker.position, position) for marker in markers.values()]
            if min(map(so3.norm, offsets)) < MIN_DISTANCE:
                raise InputError(f"{path} runs into a marker at {time:.2f} s")
            terms: list[tuple[so3.Floats, float]] = list(
                zip([*map(so3.unit, offsets), down], weights)
            )
            log.add(time, set(markers), terms.copy)
    log.period = 0.0  # The camera's rate is not known here.
    return log


def certify(log: GeometryLog, parameters: Mapping[str, Any]) -> tuple[Summary, dict[str, Any]]:
    """Return the findings, and gains that meet both conditions: none if there are none."""
    settings = select(ObserverSettings, parameters)
    verdict = judge(log, settings, settings.bias_bound)
    facts = {"present gains": f"k_r = {settings.k_r:g}, k_gamma = {settings.k_gamma:g}"}
    facts["verdict"] = str(verdict)
    facts["degenerate"] = listed(f"{start:.1f} to {end:.1f} s" for start, end in log.degenerate)
    outcome = "does not cover these gains here, which says nothing against the estimate"
    summary = Summary("Theorem 1", facts, [], not verdict.reasons)
    summary.verdict = f"the theorem {outcome if verdict.reasons else 'covers these gains here'}"
    summary.next_step = "`so3-observer replay` shows how well they do"
    geometry = verdict.geometry
    if geometry is None:
        return summary, {}
    where = " between the jumps and degenerate spans" if log.jumps or log.degenerate else ""
    facts["geometry"] = (
        f"c1 = {geometry.c1:.3g}, c2 = {geometry.c2:.3g}, d = {geometry.d:.3g}{where}"
    )
    facts["conditions"] = (
        f"k_r > {geometry.least_k_r():.3g}, and k_gamma > "
        f"{geometry.least_k_gamma(settings.bias_bound):.3g} for |bias| <= {settings.bias_bound:g}"
    )
    gains = _gains(geometry, settings)
    theorem = Theorem(geometry, gains["k_r"], gains["k_gamma"], log.rate_bound)
    beta, sigma = theorem.envelope()
    facts["gains that meet them"] = f"k_r = {theorem.k_r:g}, k_gamma = {theorem.k_gamma:g}"
    facts["with those"] = (
        f"initial errors up to {degrees(theorem.certified_angle(settings.bias_bound)):.1f} degrees"
        f"{where}; beta = {beta:.3g}, sigma = {sigma:.3g} 1/s"
    )
    facts["reach"] = REACH
    try:
        checked = {name: SPECS[name].convert(name, value) for name, value in gains.items()}
    except InputError as error:
        summary.warnings.append(f"those gains are of no practical use: {error}")
        return summary, {}
    if remaining := judge(
        log, select(ObserverSettings, {**parameters, **checked}), settings.bias_bound
    ).reasons:
        summary.warnings.append("even those gains are not certified: " + "; ".join(remaining))
    return summary, checked


def _gains(geometry: Geometry, settings: ObserverSettings) -> dict[str, Any]:
    """Raise k_r only if need be. Twice the least k_gamma leaves half the region to the attitude."""
    k_r = settings.k_r
    if k_r <= geometry.least_k_r():
        k_r = _rounded(geometry.design_gains(settings.bias_bound)[0]) or 1.0
    k_gamma = max(settings.k_gamma, _rounded(2.0 * geometry.least_k_gamma(settings.bias_bound)))
    return {
        "gain_mode": "constant",
        "k_r": k_r,
        "k_gamma": k_gamma or 1.0,
        "marker_weight": settings.marker_weight,
        "gravity_weight": settings.gravity_weight,
    }


def _rounded(value: float) -> float:
    return round(value, 2 - floor(log10(value))) if value else 0.0
