"""The memory plan of a logistic fit: how much of the Hessian fits, and for how many searches at once."""

from contextlib import suppress
from dataclasses import dataclass, replace

from fkaczmarz.arrays import ceil_div
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.opening import Inputs
from fkaczmarz.inputs.plan import Plan, has_few_rows, make_plan, most_outsized
from fkaczmarz.inputs.scaled import measure
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.regression.logistic.curvature import SHAPES, Costs
from fkaczmarz.regression.logistic.likelihood import Shape
from fkaczmarz.regression.logistic.minimiser import MEMORY, affordable_shape
from fkaczmarz.regression.request import Request
from fkaczmarz.runtime.routes import forced
from fkaczmarz.runtime.runtime import Runtime

#: No memory is set aside for a Hessian that would take more passes' time than this, unless it is needed.
_PATIENCE = 1000
_NEWTON_STEPS = 20
#: Searches that are planned for with the automatic grid, whose length is not known yet.
_AUTOMATIC_RIDGES = 24
#: What the name of a coefficient takes as a Python string, and again on its way to the file.
_NAME_BYTES = 160
#: Classes and weights up to this size are held in memory.
_SMALL = 2**22


@dataclass(frozen=True)
class LogisticPlan:
    plan: Plan
    costs: Costs
    richest: Shape
    #: The least of the Hessian that this problem can do with.
    poorest: Shape
    #: How many searches share their passes.
    together: int


def plan_fit(
    runtime: Runtime, inputs: Inputs, settings: Settings, request: Request, classes: int
) -> LogisticPlan:
    """Refuses, with the cap that is needed, if even the poorest Hessian that will do is too large."""
    u, sizes = inputs.u, measure(inputs)
    entries = u.stored_bytes / sizes.m / (u.dtype.itemsize + 4) if u.sparse else sizes.k
    costs = Costs(sizes.m, sizes.k + request.intercept, entries + request.intercept, classes, u.sparse)
    # In the dimension of the rows, every step is Newton's. That takes their products, and some twenty Hessians.
    width = sizes.m + most_outsized(sizes.m) + request.intercept
    turned = Costs(sizes.m, width, width, classes, False)
    work = sizes.m**2 * sizes.n + _NEWTON_STEPS * (classes - 1) * width**3
    if has_few_rows(sizes.m, sizes.k) and work <= _PATIENCE * costs.pass_work:
        with suppress(InputError):
            return _plan(runtime, inputs, settings, request, turned, few_rows=True)
    return _plan(runtime, inputs, settings, request, costs, few_rows=False)


def _plan(
    runtime: Runtime, inputs: Inputs, settings: Settings, request: Request, costs: Costs, *, few_rows: bool
) -> LogisticPlan:
    u, sizes, threads, classes = inputs.u, measure(inputs), runtime.budget.threads, costs.classes
    reasons = {
        "without a `ridge`": request.ridges and not min(request.ridges),
        "with `errors`": request.errors,
    }
    needs = [reason for reason, given in reasons.items() if given]
    poorest: Shape = "full" if needs else "diagonal" if inputs.v is None and not few_rows else "blocks"
    poorest = "full" if poorest == "blocks" and classes == 2 else poorest
    shapes = SHAPES[
        SHAPES.index(poorest) : SHAPES.index(affordable_shape(costs, "full", poorest, _PATIENCE)) + 1
    ]
    if forced("diagonal") or (forced("blocks") and classes > 2):
        shapes = ("diagonal" if forced("diagonal") else "blocks",)
    searches = (request.folds or 0) * len(request.ridges or range(_AUTOMATIC_RIDGES)) or 1
    vector, products = 8 * costs.width * (classes - 1), 8 * classes**2
    result = 8 * sizes.n * (2 + 5 * (classes if classes > 2 else 1)) + _NAME_BYTES * sizes.n * bool(
        (inputs.v or u).column_labels
    )

    def attempt(shape: Shape, together: int, spare: int) -> LogisticPlan | None:
        sums = vector + products + costs.gram_bytes(shape) * (1 + bool(request.errors))
        each = (2 * MEMORY + 8) * vector + products + costs.inverse_bytes(shape) + 3 * sums
        # A search makes a new memory of steps and inverts its Hessian in turn, not beside the others.
        working = (MEMORY + 16) * vector + 4 * products + 3 * costs.inverse_bytes(shape) * (shape == "full")
        squares = 3 * 8 * costs.width**2 * (shape != "diagonal")
        declared = replace(
            sizes,
            m=sizes.m if few_rows else max(sizes.m, sizes.k),
            held=result + together * each + working + squares,
            per_worker=together * sums + squares + products + 2 * vector,
        )
        plan = make_plan(
            declared, replace(settings, method="auto" if shape == "diagonal" else "direct"), spare, threads
        )
        if plan is None or plan.wide != few_rows:
            return None
        # Memory must not grow with the rows. But a sample of a U in memory reads its classes one by one.
        plan = replace(plan, load_y=plan.load_y and (u.in_memory or plan.load_u or sizes.y.whole <= _SMALL))
        return LogisticPlan(
            replace(plan, factored=shape != "diagonal" and not few_rows), costs, shape, poorest, together
        )

    def planner(spare: int) -> LogisticPlan | None:
        groups = sorted({ceil_div(searches, parts) for parts in range(1, searches + 1)}, reverse=True)
        # With two classes, the one block is the whole.
        usable = [shape for shape in shapes[::-1] if shape != "blocks" or classes > 2]
        plans = (attempt(shape, together, spare) for shape in usable for together in groups)
        return next(filter(None, plans), None)

    task = f"fit {classes} classes (m = {sizes.m}, k = {sizes.k}, n = {sizes.n})"
    return runtime.project(planner, " ".join([task, " and ".join(needs)]).strip())
