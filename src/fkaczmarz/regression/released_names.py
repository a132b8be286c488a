"""Where users' pickles of a ``Model`` look for the classes that it holds, as earlier releases named them."""

import sys
from types import ModuleType

from fkaczmarz.engine.summary import Summary, WeightTotals
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.regression.update_state import UpdateState

_MOVED: dict[str, dict[str, type]] = {
    "fkaczmarz.factorization.factor": {"Factor": Factor},
    "fkaczmarz.regression.summary": {"Mass": WeightTotals, "Past": UpdateState, "Summary": Summary},
}


def register() -> None:
    """Make those names importable. A pickle names ``Model`` before what it holds, so its module calls this."""
    for name, classes in _MOVED.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
