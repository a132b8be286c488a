"""What a least-squares problem declares to the memory plan, and which of its inputs are loaded or staged."""

from dataclasses import dataclass, replace

from fkaczmarz.arrays import MB
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.runtime.memory import LEAST_ROOM, MOST_ROOM, THREAD_BYTES, Needs, allot, usable

#: k × k matrices alive at once while the factorization is built, without and with a singular value decomposition.
FACTORED_SQUARES, SVD_SQUARES = 8, 12
_TINY = 16 * MB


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
    sides: int
    itemsize: int
    u: Footprint
    v: Footprint
    y: Footprint
    remote: bool = False
    #: Bytes that the caller holds besides a solve's own, throughout and for each worker.
    held: int = 0
    per_worker: int = 0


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
    #: U has fewer rows than columns, and the m × n product is factored in place of k × k matrices.
    wide: bool = False


def make_plan(sizes: Sizes, settings: Settings, spare: int, threads: int) -> Plan | None:
    """The plan for ``spare`` bytes, or None if there is none."""
    if sizes.m < sizes.k and not settings.steps:
        # The product and its factorization take the place of the k × k matrices.
        held = (_squares(settings) + 3) * sizes.m * max(sizes.k, sizes.n) * sizes.itemsize
        if plan := _plan_with(replace(sizes, held=sizes.held + held), settings, spare, threads, False):
            return replace(plan, wide=True)
    needs_factors = settings.method in ("pcg", "direct") or settings.rcond is not None
    plan = _plan_with(sizes, settings, spare, threads, True)
    return plan if plan or needs_factors else _plan_with(sizes, settings, spare, threads, False)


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
        return cost <= whole // share and left - cost >= 2 * least + threads * THREAD_BYTES + u_scan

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
        per_worker=scan + sizes.per_worker,
        least_room=least,
        most_room=max(MOST_ROOM, _factor_room(sizes) * factored),
        alone=max(sizes.u.staging * stage_u, sizes.v.staging * stage_v, sizes.y.staging),
        remote=sizes.remote,
    )
    if not (given := allot(needs, spare, threads)):
        return None
    return Plan(
        factored, given.workers, given.room, load_u, load_v, load_y, stage_u, stage_v, given.workers * scan
    )


def works_in_coordinates(settings: Settings, factored: bool) -> bool:
    """Whether iterates live in the row space of V, with at most k entries, rather than having n."""
    return factored and not (settings.steps and (settings.schedule == "paper" or settings.steps[-1] == "rgs"))


def _fixed(sizes: Sizes, settings: Settings, factored: bool) -> int:
    squares = factored * _squares(settings)
    copies = 3 if works_in_coordinates(settings, factored) else 10
    # The paper's schedule keeps a running sum of squared norms for the rows and columns of each matrix.
    draws = 16 * (sizes.m + sizes.n) if settings.steps and settings.schedule == "paper" else 0
    return sizes.itemsize * (squares * sizes.k**2 + sizes.sides * (copies * sizes.n + 32 * sizes.k)) + draws


def _longest_row(sizes: Sizes, settings: Settings, factored: bool) -> int:
    """Bytes in a row that is buffered several times over. Rows of n entries come in fewer copies."""
    longest = sizes.k if works_in_coordinates(settings, factored) else max(sizes.k, sizes.n // 4)
    return sizes.itemsize * (longest + sizes.sides)


def _factor_room(sizes: Sizes) -> int:
    """What lets a reduction use blocks of several times k rows."""
    return 16 * sizes.k**2 * sizes.itemsize
