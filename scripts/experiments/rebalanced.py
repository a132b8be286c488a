"""The NMF of the bike table, stepped on as it is and as a rebalanced pair."""

from functools import partial
from unittest import mock

import numpy as np

from experiments import factored, plotting, tables
from experiments.curves import Curve, trace
from experiments.lab import Lab
from experiments.problems import Array, Problem

#: For each curve: its schedule, whether that may rebalance, and its colour and dashes.
_VARIANTS = {
    "paper": ("paper", False, "#777777", "-"),
    "blocks, factors as they are": ("blocks", False, "#e69f00", "--"),
    "blocks, rebalanced": ("blocks", True, "#0072b2", "-"),
}


def run(lab: Lab) -> None:
    iterations, seeds = (3000 if lab.quick else 20_000), lab.seeds(usual=5)
    noisy = factored.factor(lab, tables.BIKE.name, *tables.read(tables.BIKE, lab), tables.BIKE.k)
    consistent = Problem(noisy.u, noisy.v, noisy.u @ (noisy.v @ noisy.answer), noisy.answer)
    figure, panels = plotting.panels(1, 2, (10, 3.8))
    cases = (("rk-rk", consistent, "the fitted counts"), ("rek-rk", noisy, "the real counts"))
    for axes, (method, problem, target) in zip(panels, cases, strict=True):
        for index, (label, (schedule, rebalance, colour, dashes)) in enumerate(_VARIANTS.items()):
            measure = partial(_trace, problem, method, iterations, schedule, rebalance)
            name = f"rebalanced-{method}-{index}-{iterations}"
            curve = Curve.gather(
                method, [lab.kept(f"{name}-{seed}", partial(measure, seed)) for seed in seeds]
            )
            axes.plot(
                curve.iterations, curve.mean, color=colour, linestyle=dashes, linewidth=1.8, label=label
            )
            reached = curve.reaches(1e-16)
            when = "" if np.isnan(reached) else f"; 1e-16 after {reached:.0f} iterations"
            print(f"  {plotting.label(method)}, {label}: {curve.final:.1e}{when}")
        axes.set_title(f"{plotting.label(method)} on {target}", fontsize=10)
        axes.set_ylim(1e-20, 1e2)
    m, (k, n) = len(noisy.u), noisy.v.shape
    figure.suptitle(f"Bike: m={m}, k={k}, n={n}, {plotting.runs_note(len(seeds))}")
    plotting.save(figure, lab.figure("rebalanced"))


def _trace(
    problem: Problem, method: str, iterations: int, schedule: str, rebalance: bool, seed: int
) -> Array:
    if rebalance:
        return trace(problem, method, iterations, seed, schedule=schedule)
    # No option turns it off, since nothing is gained by that but this picture.
    with mock.patch("fkaczmarz.solvers.kaczmarz.rebalancing._CRAWL", np.inf):
        return trace(problem, method, iterations, seed, schedule=schedule)
