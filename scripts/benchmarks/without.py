"""``fk`` with one route of ``auto`` switched off: python -m benchmarks.without ROUTE ARGUMENTS."""

import math
import sys
from dataclasses import replace
from typing import Any
from unittest.mock import patch


def _never_pcg() -> Any:
    from fkaczmarz.solvers.costs import Forecast

    best = Forecast.best
    return patch.multiple(
        Forecast,
        best=lambda *given, **named: replace(best(*given, **named), seconds=math.inf),
        ends_at_once=lambda *_: False,
    )


ROUTES = {
    "pcg": _never_pcg,
    "single precision": lambda: patch(
        "fkaczmarz.solvers.reduced.factoring.Factorizer.allows_single", lambda _: False
    ),
    "scaling": lambda: patch("fkaczmarz.linalg.scaling_metric.ScalingMetric.of", lambda *_: None),
    "the Gram matrix": lambda: patch(
        "fkaczmarz.solvers.reduced.reduction.Summarizer._by_gram", lambda _: None
    ),
}

if __name__ == "__main__":
    from fkaczmarz_cli.main import main

    with ROUTES[sys.argv.pop(1)]():
        main()
