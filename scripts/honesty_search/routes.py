"""Sending small problems along the routes of large ones. All patching of private names is here."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from fkaczmarz.inputs.plan import make_plan


@contextmanager
def taking(route: str) -> Iterator[None]:
    """Within this block, ``fk.solve`` and ``fk.fit`` take ``route``.

    "plain" changes nothing. "large" takes Gram matrices and pcg, as a large U does. "cramped" has no room for
    k × k matrices, as a large k under a small cap has not.
    """
    patches: dict[str, dict[str, Any]] = {
        "plain": {},
        "large": {
            "methods.choose._SMALL": 0,
            "engine.reduction._QUICK_QR": 0,
            "engine.system._QUICK_QR_OF_V": 0,
        },
        "cramped": {"engine.setup.make_plan": _plan_of_solve, "regression.fitting.make_plan": _plan_of_fit},
    }
    with ExitStack() as stack:
        for name, value in patches[route].items():
            stack.enter_context(patch(f"fkaczmarz.{name}", value))
        yield


def _plan_of_solve(*arguments: Any) -> Any:
    return (plan := make_plan(*arguments)) and replace(plan, factored=False, wide=False)


def _plan_of_fit(sizes: Any, settings: Any, *arguments: Any) -> Any:
    plan = make_plan(sizes, settings, *arguments) if settings.method == "auto" else None
    return plan and replace(plan, factored=False)
