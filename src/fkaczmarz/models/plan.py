"""The memory plan of a fit: the first way to do it that the cap allows."""

from collections.abc import Sequence
from typing import Any

from fkaczmarz.design.matching.opening import Inputs
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solvers.problem.plan import Plan, Sizes, make_plan
from fkaczmarz.solvers.problem.settings import Settings

#: What the name of a coefficient takes as a Python string, and again on its way to the file.
_NAME_BYTES = 160


@dataclass(frozen=True)
class Demand:
    """One way to fit. ``sizes`` declares what it holds besides a solve's own arrays and the names."""

    sizes: Sizes
    #: It cannot do without k × k matrices, or m × m ones for few rows.
    needs_squares: bool
    #: It is only for a plan in the dimension of the rows.
    needs_few_rows: bool = False
    #: What the fitter wants to be told if this way is taken.
    detail: Any = None
    #: Adjacent demands of one ``method`` differ only in their memory and in the ``pace`` of each worker.
    method: str = ""
    pace: float = 1.0


def plan_fit(
    runtime: Runtime,
    inputs: Inputs,
    settings: Settings,
    demands: Sequence[Demand],
    what: str,
    reasons: Sequence[str],
) -> tuple[Plan, Any]:
    """The plan and the ``detail`` of the first demand that fits. Without one, refuse and name the cap that is needed.

    A leaner demand of the same method takes its place if that leaves room for more workers, and so is quicker.
    For the message, ``what`` names the problem, and ``reasons`` are the options that rule out a leaner way.
    """
    (m, k), n = inputs.u.shape, demands[0].sizes.n
    names = _NAME_BYTES * n if (inputs.v or inputs.u).about.column_labels else 0

    def plan_for(demand: Demand, spare: int) -> Plan | None:
        sizes = replace(demand.sizes, held=demand.sizes.held + names)
        method = "direct" if demand.needs_squares else "auto"
        plan = make_plan(sizes, replace(settings, method=method), spare, runtime.budget.threads)
        return plan if plan and (plan.wide or not demand.needs_few_rows) else None

    def planner(spare: int) -> tuple[Plan, Any] | None:
        found: list[tuple[Plan, Demand]] = []
        for demand in demands:
            if found and (not demand.method or demand.method != found[0][1].method):
                break
            if plan := plan_for(demand, spare):
                found.append((plan, demand))
                if plan.workers >= runtime.budget.threads:
                    break
        best = max(found, key=lambda each: each[0].workers * each[1].pace, default=None)
        return best and (best[0], best[1].detail)

    return runtime.project(planner, f"fit {what} (m = {m}, k = {k}, n = {n}) {' and '.join(reasons)}".strip())
