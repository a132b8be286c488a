"""What Newton's method asks of the memory plan: how much of the Hessian, and for how many searches at once."""

from collections.abc import Iterator

from fkaczmarz.arrays import ceil_div
from fkaczmarz.design.matching.opening import Inputs
from fkaczmarz.models.newton.curvature import SHAPES, Costs
from fkaczmarz.models.newton.likelihood import Shape
from fkaczmarz.models.newton.minimiser import MEMORY, affordable_shape
from fkaczmarz.models.plan import Demand
from fkaczmarz.models.request import Request
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.routes import forced
from fkaczmarz.solvers.problem.plan import Sizes, has_few_rows, most_outsized

#: No memory is set aside for a Hessian that would take more passes' time than this, unless it is needed.
_MOST_HESSIAN_PASSES = 1000
#: In the dimension of the rows, a fit takes their products with each other, and about so many whole Hessians.
_NEWTON_STEPS = 20
#: Searches that are planned for with the automatic grid, whose length is not known yet.
_AUTOMATIC_RIDGES = 24
#: What the searches in a pass share, such as reading the rows, costs about as much as so many of them.
_SHARED_WORK = 3


@dataclass(frozen=True)
class Allowance:
    """The most of the Hessian that fits, the least that will do, and how many searches share their passes."""

    richest: Shape
    poorest: Shape
    together: int
    #: How many share their passes while they have no Hessians of their own. 0 without room for an ``Eigenbasis``.
    without_hessians: int


def costs_of(inputs: Inputs, intercept: bool, predictors: int) -> Costs:
    u, (m, k) = inputs.u, inputs.u.shape
    entries = u.stored_bytes / m / (u.dtype.itemsize + 4) if u.sparse else k
    return Costs(m, k + intercept, entries + intercept, predictors + 1, u.sparse)


def newton_demands(
    sizes: Sizes, inputs: Inputs, request: Request, predictors: int, whole: bool
) -> list[Demand]:
    """The memory needs of each way, quickest first. With ``whole``, only the whole Hessian will do."""
    costs, (m, k) = costs_of(inputs, request.intercept, predictors), inputs.u.shape
    width = m + most_outsized(m) + request.intercept
    work, demands = m * m * sizes.n + _NEWTON_STEPS * predictors * width**3, []
    if has_few_rows(m, k) and work <= _MOST_HESSIAN_PASSES * costs.pass_work:
        small = Costs(m, width, width, costs.classes, sparse=False)
        demands += [
            replace(each, needs_few_rows=True)
            for each in _demands(sizes, small, request, "full" if whole else "blocks")
        ]
    poorest: Shape = "full" if whole else "diagonal" if inputs.v is None else "blocks"
    return [*demands, *_demands(replace(sizes, m=max(m, k)), costs, request, poorest)]


def _demands(sizes: Sizes, costs: Costs, request: Request, poorest: Shape) -> Iterator[Demand]:
    # With two classes, the one block is the whole.
    usable = [shape for shape in SHAPES[SHAPES.index(poorest) :] if shape != "blocks" or costs.classes > 2]
    richest = affordable_shape(costs, "full", usable[0], _MOST_HESSIAN_PASSES)
    shapes = [shape for shape in usable if shape != "full" and forced(shape)] or usable[
        usable.index(richest) :: -1
    ]
    searches = (request.folds or 0) * len(request.ridges or range(_AUTOMATIC_RIDGES)) or 1
    groups = sorted({ceil_div(searches, parts) for parts in range(1, searches + 1)}, reverse=True)
    vector, products = 8 * costs.width * (costs.classes - 1), 8 * costs.classes**2
    result = 8 * sizes.n * (2 + 5 * (costs.classes if costs.classes > 2 else 1))
    # For the AUC, the folds' fits with the best ridge so far, and with the one under way.
    result += 2 * (request.folds or 0) * vector if costs.classes == 2 else 0
    # Where no search can have a k × k Hessian of its own, they may still share one eigenbasis.
    may_share = searches > 1 and not costs.sparse and richest != "diagonal"
    ways = [
        (shape, has_squares)
        for shape in shapes
        for has_squares in ((True,) if shape != "diagonal" else (True, False) if may_share else (False,))
    ]
    for shape, has_squares in ways:
        sums = vector + products + costs.gram_bytes(shape) * (2 if request.errors else 1)
        each = (2 * MEMORY + 8) * vector + products + costs.inverse_bytes(shape) + 3 * sums
        # A search makes a new memory of steps and inverts its Hessian in turn, not beside the others.
        working = (MEMORY + 16) * vector + 4 * products + 3 * costs.inverse_bytes(shape) * (shape == "full")
        squares = 3 * 8 * costs.width**2 * has_squares
        # An eigenbasis, and each search's last point. Dropping the finished searches copies half of the steps.
        shared = (8 * costs.width**2 + searches * (vector + products)) * (has_squares and searches > 1)
        each_without = (3 * MEMORY + 20) * vector + 12 * products
        for together in groups:
            # Searches without Hessians take the room of those with one, but for one Hessian that they may share.
            spared = (together > 1) * (each - each_without)
            without_hessians = min(
                (together * each - spared) // each_without,
                (together * sums + squares) // (2 * vector + products),
            )
            without_hessians = max(together, without_hessians) if shared else 0
            held = (
                result
                + max(together * each, without_hessians * each_without + max(0, spared))
                + working
                + squares
                + shared
            )
            per_worker = together * sums + squares + products
            declared = replace(sizes, held=held, per_worker=per_worker + 2 * vector)
            allowance = Allowance(shape, usable[0], together, without_hessians)
            pace = together / (together + _SHARED_WORK)
            yield Demand(declared, has_squares, detail=allowance, method=f"{shape} {squares}", pace=pace)
