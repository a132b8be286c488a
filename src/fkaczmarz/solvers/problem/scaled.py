"""The system that the methods see: laid out as the plan says, checked for NaN, and scaled into range."""

import math
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import reduce

import numpy as np

from fkaczmarz.arrays import MB, Array, DType, Span, double, norms, spans
from fkaczmarz.design.design import IN_RANGE, Design, Scaling, exponent_of
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.design.matching.opening import Inputs
from fkaczmarz.design.passes.reducer import compiling_pays
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.packed import PackedStore
from fkaczmarz.io.arrays.sparse.sorting import by_rows, turned_sparse
from fkaczmarz.io.sampled import sample_rows
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.staging import STAGED_SCAN_BYTES, load, stage, staging_bytes
from fkaczmarz.io.store import Store
from fkaczmarz.linalg.rank import RankRule
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.passes import tasks
from fkaczmarz.solvers.problem.plan import Footprint, Plan, Sizes

#: Beyond this power of 2, a larger damping only scales the answer.
_OVERDAMPED = 200
#: A thread surveys this many megabytes of y at a time.
_SURVEYED_PIECES = 16


@dataclass(frozen=True)
class Problem:
    """Minimise ‖ŨṼβ̃ − ỹ‖² + damping²‖β̃‖², where a tilde marks scaling, and weighting for U and y."""

    inputs: Inputs
    #: U, y and the weights.
    rows: Design
    #: The plain transpose of V, n × k. None for the identity.
    v_tall: Design | None
    #: V itself, where reading it by rows is much quicker than reading its transpose.
    v_wide: Design | None
    damping: float
    y_norms: Array
    #: For each right-hand side, the powers of 2 that turn β̃ into β, and a residual's norm into the user's.
    beta_exponents: Array
    residual_exponents: Array
    #: Where each row of U picks a row of V, and some of those dwarf the rest: the k norms of V's rows.
    picked_norms: Array | None = None
    #: As in ``RankRule``.
    own_units: bool = False

    @property
    def u(self) -> Store:
        return self.rows.matrix

    @property
    def y(self) -> Store:
        assert self.rows.targets is not None
        return self.rows.targets

    @property
    def dtype(self) -> DType:
        """Of the arithmetic."""
        return self.rows.scaling.dtype

    @property
    def shape(self) -> tuple[int, int, int]:
        """m, k and n."""
        m, k = self.u.shape
        return m, k, k if self.v_tall is None else self.v_tall.matrix.shape[0]

    def with_ridge(self, ridge: float) -> "Problem":
        """This problem, which has no damping, with that of ``ridge`` in the user's units."""
        if not ridge:
            return self
        mantissa, power = math.frexp(math.sqrt(ridge))
        power += int(self.beta_exponents[0] - self.residual_exponents[0])
        excess = max(0, power - _OVERDAMPED)
        damping = math.ldexp(mantissa, power - excess)
        return replace(self, damping=damping, beta_exponents=self.beta_exponents - 2 * excess)

    def with_raw_targets(self) -> "Problem":
        """This problem with y in the user's units, as a loss other than the square needs."""
        powers = np.frexp(self.rows.scaling.target)[1] - 1
        return replace(
            self,
            rows=self.rows.with_scaling(target=np.ones(len(powers))),
            beta_exponents=self.beta_exponents + powers,
            residual_exponents=self.residual_exponents + powers,
        )

    def zeros(self, rows: int) -> Array:
        return np.zeros((rows, len(self.y_norms)), self.dtype)

    def rank_rule(self, rcond: float | None) -> RankRule:
        epsilon = max(store.epsilon for store in (self.inputs.u, self.inputs.v) if store is not None)
        return RankRule(self.shape[0], self.shape[2], epsilon, rcond, own_units=self.own_units)

    def packed(self, part: str) -> PackedStore | None:
        """U's packed store, if it has ``part``."""
        store = self.inputs.u
        return store if isinstance(store, PackedStore) and part in store.parts else None

    def unscale(self, beta: Array) -> Array:
        """Turn β̃ into β, in place, and give it the shape of y."""
        with np.errstate(all="ignore"):
            for part in (beta.real, beta.imag) if beta.dtype.kind == "c" else (beta,):
                np.ldexp(part, self.beta_exponents, out=part)
        return beta[:, 0] if self.inputs.flat else beta

    def require_representable(self, beta: Array, tol: float) -> None:
        """Refuse a β̃ that would overflow as β, or lose its digits to underflow."""
        parts = (beta.real, beta.imag) if beta.dtype.kind == "c" else (beta,)
        peaks = np.abs([end for part in parts for end in (part.min(axis=0), part.max(axis=0))]).max(axis=0)
        powers = np.frexp(peaks)[1] + self.beta_exponents
        lowest = min(-1074 + math.log2(len(beta) ** 0.5 / tol), -1020)
        if not np.isfinite(peaks).all() or ((peaks > 0) & ((powers > 1024) | (powers < lowest))).any():
            size = powers[np.argmax(np.abs(powers) * (peaks > 0))] * math.log10(2)
            raise InputError(
                f"β would have entries near 1e{size:.0f}, outside the range of double precision. Rescale y, U or V."
            )

    def residual_norm(self, residuals: Array, targets: Array | slice = slice(None)) -> float:
        with np.errstate(all="ignore"):
            return float(norms(np.ldexp(residuals, self.residual_exponents[targets])[:, None])[0])


def measure(inputs: Inputs) -> Sizes:
    (m, k), v = inputs.u.shape, inputs.v
    beside = [_footprint(store) for store in (inputs.y, inputs.weights) if store is not None]
    return Sizes(
        m=m,
        k=k,
        n=k if v is None else v.shape[1],
        n_targets=inputs.y.shape[1],
        itemsize=inputs.dtype.itemsize,
        u=_footprint(inputs.u),
        v=Footprint() if v is None else _footprint(v.T),
        y=Footprint(sum(side.whole for side in beside), staging=max(side.staging for side in beside)),
        remote=inputs.u.remote,
        worth_compiling=compiling_pays(inputs.u, inputs.dtype),
    )


def prepare(
    inputs: Inputs,
    ridge: float,
    plan: Plan,
    workspace: Workspace,
    stack: ExitStack,
    pool: Executor,
    earlier: tuple[float, float] = (0.0, 0.0),
) -> Problem:
    """In an update, the units must also suit ``earlier``: the size of those rows' roots of weights, and entries."""

    def lay_out(store: Store, loaded: bool, staged: bool) -> Store:
        if loaded:
            return load(store)
        if turned_sparse(store):
            return stack.enter_context(by_rows(store, workspace))
        if staged and not store.sparse:
            return stack.enter_context(stage(store, workspace))
        if not store.scan_verifies:
            store.verify()
        return store

    v_tall, v_wide, v_exponent = None, None, 0
    if inputs.v is not None:
        v_tall = load(inputs.v).T if plan.load_v else lay_out(inputs.v.T, False, plan.stage_v)
        if v_tall.column_major and not (v_tall.in_memory or v_tall.decoded) and inputs.v.row_bytes <= MB:
            v_wide = inputs.v
        v_exponent = exponent_of(_largest(v_wide or v_tall, pool), IN_RANGE)
    # These are read in small pieces, out of step with their own chunks and checksums.
    y, weights = (
        store and lay_out(store, plan.load_y, store.decoded or store.checksummed)
        for store in (inputs.y, inputs.weights)
    )
    heaviest = math.sqrt(_heaviest(weights)) if weights else 1.0
    w_exponent = exponent_of(max(heaviest, earlier[0])) if weights else 0
    y_exponents, y_norms = _survey_targets(
        Design(inputs.u, y, weights, Scaling(inputs.dtype, weight=2.0**w_exponent)), pool
    )
    u = lay_out(inputs.u, plan.load_u, plan.stage_u)
    size = _typical_size(u, weighted=weights is not None)
    u_exponent = exponent_of(max(size, math.ldexp(earlier[0], w_exponent) * earlier[1]), IN_RANGE)

    scaling = Scaling(inputs.dtype, 2.0**u_exponent, np.ldexp(1.0, y_exponents), 2.0**w_exponent)
    v_scaling = Scaling(inputs.dtype, 2.0**v_exponent)
    return Problem(
        inputs=inputs,
        rows=Design(u, y, weights, scaling, name="U", row_cost=u.row_bytes, bulk=True),
        v_tall=None if v_tall is None else Design(v_tall, scaling=v_scaling, name="V"),
        v_wide=None if v_wide is None else Design(v_wide, scaling=v_scaling, name="V"),
        damping=0.0,
        y_norms=y_norms,
        beta_exponents=u_exponent + v_exponent - y_exponents,
        residual_exponents=-y_exponents - w_exponent,
    ).with_ridge(ridge)


def _footprint(store: Store) -> Footprint:
    if store.in_memory and not store.decoded:
        return Footprint()
    if store.sparse or turned_sparse(store):
        # It is never staged. Turning it into CSR gives a store with about this overhead.
        scan = store.overhead if store.sparse else 80 * min(store.shape[1], store.T.stored_bytes) + 3 * MB
        return Footprint(store.nbytes, scan, scan, scan, sparse=True)
    staged_scan = min(max(STAGED_SCAN_BYTES, store.row_bytes + MB), store.nbytes + MB)
    return Footprint(store.nbytes, store.scan_bytes, staging_bytes(store), staged_scan)


def _peak(block: Array) -> float:
    """The largest real or imaginary part in magnitude; NaN if there is one."""
    parts = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
    with np.errstate(all="ignore"):
        return float(np.max([abs(float(end)) for part in parts for end in (part.min(), part.max())]))


def _largest(v: Store, pool: Executor) -> float:
    """The largest magnitude in V, all of which must be finite."""

    def of_span(span: Span) -> float:
        blocks = v.scan(*span, max(1, MB // v.row_bytes))
        return float(np.max([_peak(block) for _, block in blocks]))

    if v.sparse:
        peaks = [_peak(values) for values in v.scan_values()]
    else:
        parts = tasks(v)
        peaks = list((pool.map if len(parts) > 1 else map)(of_span, parts))
    if not math.isfinite(largest := float(np.max([0.0, *peaks]))):
        refuse_not_finite(v, "V")
    return largest


def _heaviest(weights: Store) -> float:
    """The largest weight. All must be finite, and none negative."""
    largest = 0.0
    for row, block in weights.scan_all():
        if not math.isfinite(peak := _peak(block)):
            refuse_not_finite(weights, "weights")
        if block.min() < 0:
            index = int(np.argmax(block[:, 0] < 0))
            raise InputError(
                f"{weights.titled('weights')} has {block[index, 0]} at index {row + index} (counting from 0), but no "
                "weight may be negative. Use 0 to leave a row out."
            )
        largest = max(largest, peak)
    return largest


def _typical_size(u: Store, weighted: bool) -> float:
    """The largest entry in a few rows spread over U. A later, far larger one only costs a slower route."""
    if u.sparse:
        peak = 0.0
    elif u.band_rows > 1:
        # One corner is all that can be had cheaply.
        corner = np.empty((min(64, u.chunks[0], u.shape[0]), min(1024, u.chunks[1], u.shape[1])), u.dtype)
        u.read_into(0, 0, corner)
        peak = _peak(corner)
    else:
        sample = sample_rows([u], min(64, max(1, MB // u.row_bytes)), np.random.default_rng(0))[0]
        peak = _peak(sample.rows(0, sample.shape[0]))
    # With weights, the entry may be in a row that is left out. If it is not, the first pass refuses it.
    if not math.isfinite(peak) and not weighted:
        refuse_not_finite(u, "U")
    if 0 < peak < math.inf:
        return peak
    finite = (np.nan_to_num(block, posinf=0, neginf=0) for block in u.scan_values())
    return next((peak for block in finite if (peak := _peak(block)) > 0), 0.0)


def _survey_targets(rows: Design, pool: Executor) -> tuple[Array, Array]:
    """Exponents that bring the norm of each weighted right-hand side near 1, and the norms after that.

    A checkpoint's state is in these units, and a norm may be a power of 2. So the order of these sums must not change.
    """
    y = rows.targets
    assert y is not None
    height = max(1, MB // (y.shape[1] * double(y.dtype).itemsize))
    parts = list(spans(0, y.shape[0], _SURVEYED_PIECES * height))

    def survey(scale: float) -> Array:
        scaled = rows.with_scaling(target=scale)

        def of_part(part: Span) -> Array:
            with np.errstate(all="ignore"):
                return reduce(
                    np.hypot, (norms(scaled.weighted_targets(*each)[0]) for each in spans(*part, height))
                )

        return reduce(np.hypot, (pool.map if len(parts) > 1 else map)(of_part, parts))

    with np.errstate(all="ignore"):
        plain = survey(1.0)
        # A norm can overflow where no entry does.
        shrunk = plain if np.isfinite(plain).all() else survey(2.0**-64)
        if not np.isfinite(shrunk).all():
            refuse_not_finite(y, "y", rows.weights)
        exponents = np.array([exponent_of(size) if size < math.inf else -1000 for size in plain])
        return exponents, np.where(
            plain < np.inf, np.ldexp(plain, exponents), np.ldexp(shrunk, exponents + 64)
        )
