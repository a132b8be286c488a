"""What a least-squares problem declares to the memory plan, and which of its inputs are loaded or staged."""

from fkaczmarz.arrays import MB
from fkaczmarz.design.passes.reducer import SQUARES
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.memory import (
    COMPILER_BYTES,
    LEAST_ROOM,
    LOADED_COMPILER_BYTES,
    MOST_ROOM,
    THREAD_BYTES,
    Needs,
    allot,
    compiler_bytes,
    usable,
)
from fkaczmarz.runtime.routes import forced
from fkaczmarz.solvers.problem.settings import Settings

#: k × k matrices alive at once while the factorization is built, without and with a singular value decomposition.
FACTORED_SQUARES, SVD_SQUARES = 8, 12
_TINY = 16 * MB
#: Conjugate gradients without a ridge take at least this many random vectors beside y.
LEAST_PROBES = 2
#: Up to this k, k × k matrices cost too little to be worth avoiding.
_NARROW = 256


@dataclass(frozen=True)
class Footprint:
    """What one matrix costs, in bytes: held whole, scanned in place, and copied to a scratch file."""

    whole: int = 0
    scan: int = 0
    staging: int = 0
    #: One scan of a scratch copy.
    staged_scan: int = 0
    #: ``whole`` is its size when expanded, which only a small one, or Kaczmarz steps, are worth.
    sparse: bool = False


@dataclass(frozen=True)
class Sizes:
    m: int
    k: int
    n: int
    n_targets: int
    itemsize: int
    u: Footprint
    v: Footprint
    y: Footprint
    remote: bool = False
    #: Bytes that the caller holds besides a solve's own, throughout and for each worker.
    held: int = 0
    per_worker: int = 0
    #: Matrices of k × k, or of m × m for few rows, that the caller holds besides a solve's own.
    squares: int = 0
    #: Rows of an earlier fit that come before U's. None if they were reduced to k × k.
    earlier_rows: int | None = 0
    #: Conjugate gradients carry this many vectors for each right-hand side.
    folds: int = 1
    #: Whether a Gram matrix of U is worth compiled loops.
    worth_compiling: bool = False
    #: Bytes that are held besides while no pass runs, and so may take the place of its workers and blocks.
    between_passes: int = 0


@dataclass(frozen=True)
class Plan:
    #: Whether the k × k matrices fit.
    factored: bool
    workers: int
    #: For blocks and buffers. It moves in coarse steps, so that a slightly different cap gives the same bits.
    room: int
    load_u: bool
    load_v: bool
    load_y: bool
    #: Copy to a scratch file first, because the source's own chunks are too large to scan under the cap.
    stage_u: bool
    stage_v: bool
    #: Set aside for the scans of all workers.
    scans: int
    #: U has so few rows that m × m matrices take the place of k × k ones, and whether those rows stay in memory.
    wide: bool = False
    holds_rows: bool = False
    #: Bytes that conjugate gradients leave free, which the room is part of. They may hold U.
    idle: int = 0
    #: Whether the compiler is counted, so that a Gram matrix of U may use it.
    compiled: bool = False


def make_plan(sizes: Sizes, settings: Settings, spare: int, threads: int) -> Plan | None:
    """The plan for ``spare`` bytes, or None if there is none."""
    square = _with_squares(sizes, sizes.k)
    plan = _plan_with(square, settings, spare, threads, True)
    if plan and sizes.worth_compiling:
        with_compiler = _plan_with(_with_compiler(square, settings), settings, spare, threads, True)
        # The route may yet need no Gram matrix of all rows, so no thread is given up for it.
        if with_compiler and with_compiler.workers == plan.workers:
            plan = replace(with_compiler, compiled=True)
    rows = sizes.k if sizes.earlier_rows is None else sizes.m + sizes.earlier_rows
    if rows < sizes.k and not settings.steps and (not plan or has_few_rows(rows, sizes.k)):
        plan = _plan_for_few_rows(sizes, rows, settings, spare, threads) or plan
    needs_factors = settings.method in ("pcg", "direct") or settings.rcond is not None
    plain = None if needs_factors else _plan_with(sizes, settings, spare, threads, False)
    if plan and plain and forced("cramped"):
        return replace(plan, factored=False, wide=False, compiled=False, idle=plain.idle)
    return replace(plan, idle=plain.idle) if plan and plain else plan or plain


def has_few_rows(rows: int, columns: int) -> bool:
    """Whether working in the dimension of the rows saves enough to be worth it."""
    return columns > 2 * rows and (columns > _NARROW or forced("few rows"))


def vector_bytes(k: int, n: int, itemsize: int, workers: int) -> int:
    """What conjugate gradients hold for each vector: its recurrences, and the sums of a pass."""
    return itemsize * (12 * n + (4 + 3 * workers) * k)


def most_outsized(rows: int) -> int:
    """How many columns may be taken apart from so few ``rows``. Each adds to the size of the m × m matrices."""
    return 16 + rows // 16


def _with_squares(sizes: Sizes, width: int) -> Sizes:
    squares = sizes.itemsize * sizes.squares * (width + 1) * (width + 1 + sizes.n_targets)
    return replace(sizes, held=sizes.held + squares)


def _with_compiler(sizes: Sizes, settings: Settings) -> Sizes:
    """Loops are compiled within a pass, which holds fewer k × k matrices than the factorization after it. That in turn
    holds no blocks. Kaczmarz steps keep theirs throughout."""
    later = 0 if settings.steps else sizes.itemsize * sizes.k**2 * (FACTORED_SQUARES - SQUARES)
    return replace(
        sizes,
        held=sizes.held + compiler_bytes() - later,
        between_passes=later - (COMPILER_BYTES - LOADED_COMPILER_BYTES),
    )


def _plan_for_few_rows(sizes: Sizes, rows: int, settings: Settings, spare: int, threads: int) -> Plan | None:
    # A few rows of U and of UV are on their way at a time, and a band of the transpose of UV is read at once.
    width = rows + most_outsized(rows)
    turned = replace(_with_squares(sizes, width), k=width, per_worker=sizes.per_worker + 8 * MB)
    streamed = turned.held + sizes.itemsize * (rows * width + (8 + sizes.n_targets) * (sizes.k + sizes.n))
    # UV, the rows of U, and their summary on its way to a file.
    kept = sizes.itemsize * rows * (sizes.n + 3 * sizes.k)
    for held in (streamed + kept, streamed):
        if plan := _plan_with(replace(turned, held=held), settings, spare, threads, True):
            return replace(plan, factored=False, wide=True, holds_rows=held > streamed)
    return None


def _plan_with(sizes: Sizes, settings: Settings, spare: int, threads: int, factored: bool) -> Plan | None:
    for stage_u, stage_v in ((False, False), (False, True), (True, False), (True, True)):
        if plan := _attempt(sizes, settings, spare, threads, factored, stage_u, stage_v):
            return plan
    return None


def _squares(settings: Settings) -> int:
    return FACTORED_SQUARES if settings.rcond is None else SVD_SQUARES


def _attempt(
    sizes: Sizes, settings: Settings, spare: int, threads: int, factored: bool, stage_u: bool, stage_v: bool
) -> Plan | None:
    whole = usable(spare) - sizes.held
    left = whole - _fixed(sizes, settings, factored)
    least = max(LEAST_ROOM, 32 * _longest_row(sizes, settings, factored))
    u_scan = sizes.u.staged_scan if stage_u else sizes.u.scan
    v_scan = sizes.v.staged_scan if stage_v else sizes.v.scan

    def affordable(cost: int, share: int) -> bool:
        kept = max(2 * least + threads * THREAD_BYTES + u_scan, sizes.between_passes)
        return cost <= whole // share and left - cost >= kept

    load_u = sizes.u.whole <= _TINY and affordable(sizes.u.whole + sizes.u.staging, 8)
    left, u_scan = (left - 2 * sizes.u.whole, 0) if load_u else (left, u_scan)
    load_y = affordable(sizes.y.whole + sizes.y.staging, 8)
    left -= sizes.y.whole * load_y
    load_v = affordable(sizes.v.whole + sizes.v.staging, 4) and (u_scan < whole // 8 or sizes.v.whole < _TINY)
    load_v &= not sizes.v.sparse or sizes.v.whole < _TINY or bool(settings.steps)
    left, v_scan = (left - sizes.v.whole, 0) if load_v else (left, v_scan)
    scan = max(u_scan, v_scan)
    needs = Needs(
        held=usable(spare) - left,
        per_worker=scan + sizes.per_worker + (not factored) * _vectors(sizes) * 3 * sizes.k * sizes.itemsize,
        least_room=least,
        most_room=max(MOST_ROOM, _factor_room(sizes) * factored),
        alone=max(
            sizes.u.staging * stage_u,
            sizes.v.staging * stage_v,
            sizes.y.staging,
            usable(spare) - left + sizes.between_passes,
        ),
        remote=sizes.remote,
    )
    if not (given := allot(needs, spare, threads)):
        return None
    scans, idle = given.workers * scan, left - given.workers * (needs.per_worker + THREAD_BYTES)
    return Plan(
        factored, given.workers, given.room, load_u, load_v, load_y, stage_u, stage_v, scans, idle=idle
    )


def _vectors(sizes: Sizes) -> int:
    """For conjugate gradients. One probe is in the room."""
    return max(sizes.n_targets * sizes.folds, sizes.n_targets + LEAST_PROBES - 1)


def works_in_coordinates(settings: Settings, factored: bool) -> bool:
    """Whether iterates live in the row space of V, with at most k entries, rather than having n."""
    return factored and not (settings.steps and (settings.schedule == "paper" or settings.steps[-1] == "rgs"))


def _fixed(sizes: Sizes, settings: Settings, factored: bool) -> int:
    squares = factored * _squares(settings)
    copies = 3 if works_in_coordinates(settings, factored) else 10
    # The paper's schedule keeps a running sum of squared norms for the rows and columns of each matrix.
    draws = 16 * (sizes.m + sizes.n) if settings.steps and settings.schedule == "paper" else 0
    fixed = (
        sizes.itemsize * (squares * sizes.k**2 + sizes.n_targets * (copies * sizes.n + 32 * sizes.k)) + draws
    )
    if factored or settings.steps:
        return fixed
    # The sums and the squares of the columns are kept for each fold.
    moments = 3 * sizes.folds * sizes.k * sizes.itemsize
    return max(fixed, _vectors(sizes) * vector_bytes(sizes.k, sizes.n, sizes.itemsize, 0) + moments)


def _longest_row(sizes: Sizes, settings: Settings, factored: bool) -> int:
    """Bytes in a row that is buffered several times over. Rows of n entries come in fewer copies."""
    longest = sizes.k if works_in_coordinates(settings, factored) else max(sizes.k, sizes.n // 4)
    return sizes.itemsize * (longest + sizes.n_targets)


def _factor_room(sizes: Sizes) -> int:
    """What lets a reduction use blocks of several times k rows."""
    return 16 * sizes.k**2 * sizes.itemsize
