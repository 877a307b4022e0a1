"""Reproduces the paper's numerical example."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from ..files import staging
from ..geometry import so3
from ..parameters.stage_settings import PAPER
from ..reports.plots import example_figure
from ..simulation import paper_example
from ..summary import Summary
from .arguments import add_folder

CONVERGED = 1e-2  # of |E_R|


def add_arguments(parser: ArgumentParser) -> None:
    add_folder(parser)
    for flag, name in (("--k-r", "k_r"), ("--k-gamma", "k_gamma")):
        parser.add_argument(
            flag, type=float, default=PAPER[name], metavar="X", help="default: %(default)s"
        )
    parser.add_argument(
        "--step", type=float, default=1e-4, metavar="S", help="default: %(default)s"
    )


def run(arguments: Namespace) -> None:
    print(run_example(arguments.out, arguments.k_r, arguments.k_gamma, arguments.step))


def run_example(out: Path, k_r: float, k_gamma: float, step: float) -> Summary:
    rows = paper_example.run(paper_example.first_guess(k_r, k_gamma), step)
    title = f"The paper's example with k_R = {k_r:g} and k_gamma = {k_gamma:g}"
    with staging(out) as scratch:
        header = "t,attitude_error,bias_error"
        np.savetxt(scratch / "errors.csv", rows, "%.9g", ",", header=header, comments="")
        example_figure(rows, title).savefig(scratch / "errors.png", dpi=150)
    geometry = paper_example.geometry()
    designed = geometry.design_gains(1.65 * so3.norm(paper_example.BIAS))
    facts = {
        "geometry": f"c1 = {geometry.c1:.3g}, c2 = {geometry.c2:.3g}, d = {geometry.d:.3g}",
        "gains by its formulas": "k_R = {:.3g}, k_gamma = {:.5g}".format(*designed),
        "errors at 10 s": "|E_R| = {:.2e}, |e_gamma| = {:.2e}".format(*rows[-1, 1:]),
    }
    good = bool(rows[-1, 1] < CONVERGED)
    verdict = f"the errors {'have' if good else 'have not'} died away"
    return Summary(title, facts, [], good, verdict, f"see errors.png and errors.csv in {out}")
