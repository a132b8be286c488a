"""The one pass of a logistic fit: the loss, its gradient and its Hessian, at any number of points.

Class 0 is the reference, whose logit is 0. A row a of A = [1, U − shift] with the probabilities p adds
w (diag(p) − ppᵀ) ⊗ aᵀa to the Hessian, and diag(p) − ppᵀ is the sum of p_c p_d (e_c − e_d)(e_c − e_d)ᵀ over the pairs
of classes c < d. So the Hessian is put together from one weighted Gram matrix of A for each pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fkaczmarz.arrays import Array, Sums, ratio
from fkaczmarz.passes.blocks.base import Block
from fkaczmarz.passes.blocks.centred import BlockWithConstant
from fkaczmarz.passes.blocks.dense import DenseBlock
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows
from fkaczmarz.regression.logistic.softmax import own_entries, softmax, with_first_class
from fkaczmarz.storage.digest import Digest

#: How much of the Hessian is gathered: all of it, the block of each class with itself, or those blocks' diagonals.
Shape: TypeAlias = Literal["full", "blocks", "diagonal"]
#: A row with a smaller loss is so far on its own side that no step is judged by it.
_SETTLED_LOSS = 1e-30
_DOUBLE = np.dtype(float)


@dataclass(frozen=True)
class Query:
    """A point at which to evaluate, and what is wanted there besides the loss and the gradient."""

    #: The coefficients of A's columns for every class but the first.
    x: Array
    #: The fold that is left out, or −1.
    held_out: int = -1
    #: Whether to sum the squares of A's columns.
    squares: bool = False
    shape: Shape | None = None
    #: For each Gram matrix, a weight τ. A row of less weight c enters it with probability c / τ, and the weight τ.
    thresholds: Array | None = None
    #: Factors for the columns of the Gram matrices' rows, with which the longest of those is measured.
    column_scales: Array | None = None
    #: A change of ``x``, whose effect on the margins is measured.
    step: Array | None = None


class Evaluation(NamedTuple):
    """The weighted sums over the rows for one ``Query``."""

    #: The loss, the weight of the rows that are classified rightly, and the loss of the fold that is left out.
    scores: Array
    gradient: Array
    #: Σ w p_c p_d, C × C.
    products: Array
    #: Σ w |p − y| for each class.
    residuals: Array
    squares: Array
    #: A matrix for each pair or class. For a diagonal, the weighted sums and squares of the columns instead.
    grams: Array
    #: Maxima: a row's loss, its squared length, how far the step lowers a margin times the probability of that
    #: margin's class, and how far it raises one.
    peaks: Array


_PARTS = len(Evaluation._fields)


@dataclass
class Likelihood(Summed):
    """An ``Evaluation`` for each query, end to end. The targets hold each row's class and fold."""

    queries: list[Query] = field(compare=False)
    #: Multiplies every weight, so that a sample stands for all rows.
    share: float
    #: Gram matrices are of the rows of A times this.
    whitener: Array | None
    seed: int
    height: int = field(compare=False)
    key: str = ""
    label = "Likelihood"

    def __post_init__(self) -> None:
        values = (value for query in self.queries for value in vars(query).values())
        self.key = str(
            Digest(each if isinstance(each, np.ndarray) else str(each).encode() for each in values)
        )

    def merge(self, first: Sums, second: Sums) -> Sums:
        with np.errstate(all="ignore"):
            return tuple(
                np.maximum(a, b) if index % _PARTS == _PARTS - 1 else a + b
                for index, (a, b) in enumerate(zip(first, second, strict=True))
            )

    def evaluations(self, sums: Sums) -> list[Evaluation]:
        return [Evaluation(*sums[low : low + _PARTS]) for low in range(0, len(sums), _PARTS)]

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        totals = [self._zeros(query) for query in self.queries]
        rng = np.random.default_rng([self.seed, start])
        whiten = self.whitener is not None and any(query.shape for query in self.queries)
        with np.errstate(all="ignore"):
            for batch in batches(rows, start, stop, self.height, self.share):
                basis = DenseBlock(batch.block.times(self.whitener)) if whiten else batch.block  # type: ignore[arg-type]
                for query, total in zip(self.queries, totals, strict=True):
                    _add(total, query, batch, basis, rng)
        return tuple(part for total in totals for part in total)

    def _zeros(self, query: Query) -> Evaluation:
        columns, classes = len(query.x), query.x.shape[1] + 1
        width = columns if self.whitener is None else self.whitener.shape[1]
        count = gram_count(query.shape, classes) if query.shape else 0
        grams = (2, columns, count) if query.shape == "diagonal" else (count, width, width)
        shapes = (3,), query.x.shape, (classes, classes), (classes,), (columns * query.squares,), grams, (4,)
        return Evaluation(*(np.zeros(shape) for shape in shapes))


def gram_count(shape: Shape, classes: int) -> int:
    """With two classes, the one pair is also the one block."""
    return classes * (classes - 1) // 2 if shape == "full" or classes == 2 else classes


class Batch(NamedTuple):
    """h rows of A, which are not weighted, with their weights, classes and folds."""

    block: Block
    #: The same without the column of ones.
    features: Block
    weights: Array
    codes: Array
    folds: Array


def batches(rows: Rows, start: int, stop: int, height: int, share: float = 1.0) -> Iterator[Batch]:
    """A row of weight 0 is zero, whatever it holds."""
    assert rows.targets is not None
    scaling = rows.scaling
    bare = replace(rows, targets=None, weights=None, scaling=replace(scaling, constant=False))
    for features, _ in bare.blocks(start, stop, height):
        end = start + len(features)
        weights = np.full(len(features), share)
        if rows.weights is not None:
            weights *= rows.weights.rows(start, end, _DOUBLE)[:, 0] * scaling.weight * scaling.weight
            if not (used := weights[:, None] > 0).all():
                sparse = rows.matrix.sparse
                features = (
                    features.scaled(used * 1.0) if sparse else DenseBlock(np.where(used, features.dense(), 0))
                )
        block = BlockWithConstant(features, np.ones((len(features), 1))) if scaling.constant else features
        targets, start = rows.targets.rows(start, end), end
        yield Batch(block, features, weights, targets[:, 0], targets[:, 1])


def _add(total: Evaluation, query: Query, batch: Batch, basis: Block, rng: np.random.Generator) -> None:
    scores, gradient, products, residuals, squares, grams, peaks = total
    block, weights, own = batch.block, batch.weights, own_entries(batch.codes)
    p, losses, misses, correct = softmax(with_first_class(block.times(query.x)), own)
    if query.held_out >= 0:
        held = batch.folds == query.held_out
        scores[2] += np.dot(weights[held], losses[held])
        weights = np.where(held, 0, weights)
    scores[:2] += np.dot(weights, losses), np.dot(weights, correct)
    weighted = p * weights
    products += np.dot(weighted, p.T)
    if query.shape:
        _add_grams(grams, query, batch, basis, p, weighted, rng)
    if query.column_scales is not None:
        scales = query.column_scales[:, None] ** 2
        lengths = _squared(batch).times(scales) if basis is block else basis.squared().times(scales)
        peaks[1] = lengths.max(initial=peaks[1], where=weights[:, None] > 0)
    if query.step is not None:
        gains = with_first_class(block.times(query.step))
        gains = gains.reshape(-1)[own] - gains
        peaks[0] = losses.max(initial=peaks[0], where=weights > 0)
        peaks[2] = (-gains * p).max(initial=peaks[2], where=weights > 0)
        peaks[3] = gains.max(initial=peaks[3], where=(weights > 0) & (p > _SETTLED_LOSS))
    if query.squares:
        squares += _squared(batch).combine(weights[:, None])[:, 0]
    misses *= weights
    weighted.reshape(-1)[own] = -misses
    residuals += weighted.sum(axis=1) + 2 * np.bincount(batch.codes, misses, len(p))
    gradient += block.combine(weighted[1:].T)


def _squared(batch: Batch) -> Block:
    """The squares of the entries, which stay sparse beside the column of ones."""
    squared = batch.features.squared()
    return (
        squared if batch.block is batch.features else BlockWithConstant(squared, np.ones((len(squared), 1)))
    )


def _add_grams(
    grams: Array,
    query: Query,
    batch: Batch,
    basis: Block,
    p: Array,
    weighted: Array,
    rng: np.random.Generator,
) -> None:
    if query.shape == "full" or len(p) == 2:
        terms: Iterator[Array] = (weighted[c] * p[c + 1 :] for c in range(len(p) - 1))
    else:
        terms = iter([weighted * (1 - p)])
    if query.shape == "diagonal":
        (curvatures,) = terms
        grams += batch.block.combine(curvatures.T), _squared(batch).combine(curvatures.T)
        return
    lines = (line for group in terms for line in group)
    if query.thresholds is None:
        for gram, line in zip(grams, lines, strict=True):
            gram += basis.scaled(np.sqrt(line)[:, None]).gram()
        return
    dense = (batch.features if basis is batch.block else basis).dense()
    ones, draws = grams.shape[1] - dense.shape[1], rng.random(len(dense) + len(grams))
    for index, (gram, line, threshold) in enumerate(zip(grams, lines, query.thresholds, strict=True)):
        # Each Gram matrix gets other rows, without the cost of fresh random numbers.
        if len(kept := np.flatnonzero(line > threshold * draws[index : index + len(dense)])):
            roots, taken = (
                np.sqrt(np.maximum(line[kept], threshold))[:, None],
                np.empty((len(kept), len(gram))),
            )
            taken[:, :ones] = roots
            np.multiply(dense[kept], roots, out=taken[:, ones:])
            gram += np.dot(taken.T, taken)


def sampling_thresholds(shape: Shape, products: Array, terms: float) -> Array:
    """The thresholds that keep about ``terms`` rows in all Gram matrices together, as many for every class."""
    classes = len(products)
    curvatures = intercept_hessian(products).diagonal()
    if shape != "full" and classes > 2:
        return np.array(curvatures * classes / terms)
    shares = ratio(np.ones(classes), curvatures)
    first, second = np.triu_indices(classes, 1)
    thresholds: Array = classes / terms / (shares[first] + shares[second])
    return thresholds


def intercept_hessian(products: Array) -> Array:
    """Σ w (diag(p) − ppᵀ), C × C, without cancellation."""
    hessian = -products
    np.fill_diagonal(hessian, 0)
    np.fill_diagonal(hessian, -hessian.sum(axis=1))
    return hessian
