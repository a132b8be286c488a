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
    k × k matrices, as a large k under a small cap has not. "few rows" works in the dimension of the rows, as a
    large k does.
    """
    patches: dict[str, dict[str, Any]] = {
        "plain": {},
        "large": {
            "methods.choose._SMALL": 0,
            "engine.reduction._QUICK_QR": 0,
            "engine.system._QUICK_QR_OF_V": 0,
        },
        "cramped": {"engine.setup.make_plan": cramped_plan, "regression.fitting.make_plan": cramped_plan},
        "few rows": {"engine.setup.make_plan": _turned_plan, "regression.fitting.make_plan": _turned_plan},
    }
    with ExitStack() as stack:
        for name, value in patches[route].items():
            stack.enter_context(patch(f"fkaczmarz.{name}", value))
        yield


def cramped_plan(*arguments: Any) -> Any:
    return (plan := make_plan(*arguments)) and replace(plan, factored=False, wide=False)


def _turned_plan(*arguments: Any) -> Any:
    with patch("fkaczmarz.inputs.plan._NARROW", 0):
        return make_plan(*arguments)
