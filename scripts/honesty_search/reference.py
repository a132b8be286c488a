"""What is known of a table without the product: its exact fits, and the directions that are clear of rounding."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkaczmarz.arrays import EPS, Array
from honesty_search.exact_fit import ExactFit, Rows, Sums, precisely
from honesty_search.fits import Table

#: The rounding errors that a stable method may put into a column, beside its norm.
ROUNDING = 100 * EPS


@dataclass(frozen=True)
class Clear:
    """LAPACK's fit along the directions that the manual lets no fit drop: their number, and β (n × r)."""

    rank: int
    beta: Array
    #: For each entry of Vβ, how far noise of size 1 in y moves it.
    gains: Array

    def condition(self, sizes: Array) -> float:
        """As ``ExactFit.condition``."""
        return float(np.linalg.norm(sizes[: len(self.gains)] * self.gains))


class Reference:
    def __init__(self, table: Table, intercept: bool, interleaved: bool = False) -> None:
        self.table, self.intercept, self.k = table, intercept, len(table.columns)
        self.weights, self.folds = table.all_weights(), table.folds()
        self.used = np.flatnonzero(self.weights)
        if interleaved:
            self.folds = [self.used[fold :: len(self.folds)] for fold in range(len(self.folds))]
        self._columns = [np.nan_to_num(column) for column in (*table.columns, *table.y.T)]
        self.v = np.eye(self.k) if table.v is None else table.v.astype(float)
        self.rows = Rows(self._columns)
        self._grams = [self.rows.gram(self.weights, fold) for fold in self.folds]
        self.whole = self._sums(self._grams)
        self.sizes = self.whole.norms()
        self._fits: dict[float, ExactFit] = {}

    def fit(self, ridge: float) -> ExactFit:
        return self._fits.setdefault(ridge, ExactFit(self.whole, ridge))

    @cached_property
    def splits(self) -> list[tuple[Sums, Sums, Array]]:
        """For each fold: the sums of the other rows, its own, and those other rows."""
        grams = self._grams
        return [
            (self._sums(grams[:i] + grams[i + 1 :]), self._sums([grams[i]]), np.setdiff1d(self.used, fold))
            for i, fold in enumerate(self.folds)
        ]

    def terms(self, beta: Array, side: int, sizes: Array | None = None) -> float:
        """The size of what is added up in a residual, for columns of [U, y] with the norms ``sizes``."""
        sizes = self.sizes if sizes is None else sizes
        return float(sizes[self.k + side] + sizes[: self.k] @ np.abs(self.v) @ np.abs(beta.astype(float)))

    def loss(self, beta: Array, side: int, ridge: float) -> float:
        """Its root, with the best intercept."""
        residual = self.whole.residual(self.whole.point(beta, side))
        return float(np.hypot(residual, ridge**0.5 * np.linalg.norm(beta.astype(float))))

    def clear(self, rows: Array, weights: Array | None = None, *, as_double: bool = False) -> Clear:
        """Each column is divided by twice the most that the rank rule takes for rounding, in its own stored type.

        Singular values above 1 are then clear of it. With ``as_double``, every stored type counts as float64.
        """
        centred, offsets = self._centred(rows, self.weights if weights is None else weights)
        u, k, n = centred[:, : self.k], *self.v.shape
        epsilons = np.array([_epsilon(part) for part in (*self.table.columns, self.table.v)])
        epsilons = np.minimum(epsilons, EPS) if as_double else epsilons
        cuts = np.maximum(16 * np.maximum(epsilons[:k], epsilons[k]), EPS * max(len(rows), 64))
        # The rule measures against the largest singular value, to which V adds up the offsets of all its columns.
        gathered = 1 if self.table.v is None else n**0.5
        levels = cuts * max(k, n) ** 0.5 * np.linalg.norm(u, axis=0) + 2 * gathered * epsilons[:k] * offsets
        if self.table.v is not None:
            # An entry of V that is small by chance is no surer than the others in its row.
            levels = levels @ np.maximum(np.abs(self.v), np.abs(self.v).mean(axis=1, keepdims=True))
        levels = np.where(levels > 0, 2 * levels, np.inf)
        left, values, right = np.linalg.svd(u @ self.v / levels, full_matrices=False)
        rank = int(np.sum(values > 1))
        inverse = (right[:rank] / levels).T / values[:rank]
        return Clear(
            rank, inverse @ (left[:, :rank].T @ centred[:, k:]), np.linalg.norm(self.v @ inverse, axis=1)
        )

    def is_well_conditioned(self, ridge: float) -> bool:
        """Whether [UV; √λ I], centred and with columns of one size, has a condition up to 1e6 on its exact rank."""
        n = self.v.shape[1]
        x = np.vstack(
            [self._centred(self.used, self.weights)[0][:, : self.k] @ self.v, ridge**0.5 * np.eye(n)]
        )
        values = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), compute_uv=False)
        return bool(values[0] <= 1e6 * values[max(0, (n if ridge else self.whole.rank) - 1)])

    @precisely
    def _sums(self, grams: list[Array]) -> Sums:
        return Sums(sum(grams[1:], grams[0]), self.k, self.table.v, self.intercept)

    def _centred(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """√W · [U, y] less its means in double precision, and the norms of what was taken from U."""
        weights, columns = weights[rows], [column[rows] for column in self._columns]
        columns = [column.astype(float if column.dtype.kind == "f" else np.int64) for column in columns]
        heaviest = [column[weights.argmax()] * self.intercept for column in columns]
        matrix = np.column_stack([column - value for column, value in zip(columns, heaviest, strict=True)])
        means = weights @ matrix / weights.sum() * self.intercept
        offsets = weights.sum() ** 0.5 * np.abs(means + heaviest)[: self.k]
        return np.sqrt(weights)[:, None] * (matrix - means), offsets


def _epsilon(values: Array | None) -> float:
    return float(np.finfo(values.dtype).eps) if values is not None and values.dtype.kind == "f" else 0.0
