"""Random regressions on the kinds of tables that users have, with every option of ``fk.fit``."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from fkaczmarz.arrays import Array

KINDS = (
    *("easy", "offsets", "mixed types", "nanoseconds", "shares", "softmax"),
    *("one-hot", "sorted one-hot", "polynomial", "surplus scores", "correlated"),
)
WEIGHTS = {"none": 0.45, "mild": 0.1, "zeros": 0.1, "decaying": 0.13, "kernel": 0.13, "pinned": 0.09}
_WIDE_ROUTES = ("cramped", "few rows")


@dataclass
class Table:
    """A regression. U is given by its ``columns``, each in its stored type, and y is m × r."""

    kind: str
    columns: list[Array]
    v: Array | None
    y: Array
    weighting: str = "none"
    weights: Array | None = None
    options: dict[str, Any] = field(default_factory=dict)
    #: One of the routes of routes.py.
    route: str = "plain"
    #: How U is handed over: "array", "frame" or "sparse".
    form: str = "array"
    #: If not 0, the rows from here on are added by an update.
    update_at: int = 0

    def u(self, rows: slice) -> Any:
        if self.form == "frame":
            return pd.DataFrame({f"c{j}": column[rows] for j, column in enumerate(self.columns)})
        matrix = np.column_stack(self.columns)[rows]
        return scipy.sparse.csr_array(matrix) if self.form == "sparse" else matrix

    def complete(self) -> Array:
        """For each row, whether it has no missing value."""
        parts = [*self.columns, self.y, *([] if self.weights is None else [self.weights])]
        return ~np.isnan(np.column_stack(parts).astype(float)).any(axis=1)

    def all_weights(self) -> Array:
        """With 0 for a row that has a missing value."""
        return np.where(self.complete(), 1.0 if self.weights is None else self.weights, 0.0)

    def folds(self) -> list[Array]:
        """The rows of each fold, or all as one."""
        return np.array_split(np.flatnonzero(self.complete()), self.options.get("folds", 1))

    def __str__(self) -> str:
        types = "+".join(sorted({column.dtype.name for column in self.columns}))
        v = "no V" if self.v is None else f"V {self.v.shape}"
        update = f", update at {self.update_at}" * bool(self.update_at)
        return (
            f"{self.kind}, {self.route}, {self.form} {len(self.y), len(self.columns)} {types}, {v}, "
            f"{self.y.shape[1]} y, weights {self.weighting}{update}, {self.options}"
        )


def draw(seed: int, route: str | None = None) -> Table:
    """On any route, or with every option that it has on the ``route`` "cramped" or "few rows"."""
    rng = np.random.default_rng([1, seed])
    kind, k = KINDS[seed % len(KINDS)], int(rng.integers(4, 9))
    m = int(rng.integers(*[(3, 12), (30, 200), (300, 900)][rng.choice(3, p=[0.1, 0.8, 0.1])]))
    if route == "few rows":
        k = int(rng.integers(7, 17))
        m = int(rng.integers(2, (k + 1) // 2))
    columns, v = _design(rng, kind, m, k)
    table = Table(kind, columns, v, _targets(rng, columns, v))
    table.route = str(rng.choice(["plain", "large", "cramped"], p=[0.45, 0.4, 0.15]))
    table.route = route or table.route
    forms = ["array", "frame", "sparse"] if len({column.dtype for column in columns}) == 1 else ["frame"] * 3
    table.form = str(rng.choice(forms, p=[0.65, 0.1, 0.25]))
    table.options = _options(rng, table.route == "cramped" and not route)
    if route == "cramped":
        table.options.pop("errors", None)
        if np.size(table.options["ridge"]) > 1 or table.options["ridge"] == "auto":
            table.options.setdefault("folds", 5)
    if kind == "surplus scores":
        table.options["intercept"] = bool(rng.random() < 0.5)
    table.weighting = str(rng.choice(list(WEIGHTS), p=list(WEIGHTS.values())))
    table.weights = _weights(rng, table.weighting, m)
    if table.weights is not None and (table.options["ridge"] == "auto" or not np.all(table.options["ridge"])):
        # Without a ridge, even the lightest rows may decide a coefficient, and the reference has only so many digits.
        table.weights[(table.weights > 0) & (table.weights < 1e-60)] = 1e-60
    if m >= 30 and rng.random() < 0.15:
        table.options["missing"] = "drop"
        for part in table.y, *columns[-2:], table.weights:
            if part is not None and part.dtype.kind == "f":
                part[rng.integers(m, size=2)] = np.nan

    used = table.all_weights() > 0
    if not all(used[fold].any() for fold in table.folds()):
        del table.options["folds"]
        if route == "cramped" and not isinstance(table.options["ridge"], float):
            table.options["ridge"] = 1.0
    if table.route != "cramped" and "folds" not in table.options and table.options.get("errors") != "robust":
        at = int(rng.integers(1, m))
        table.update_at = at if rng.random() < 0.4 and used[:at].any() and used[at:].any() else 0
        table.options["updatable"] = bool(table.update_at)
    return table


def draw_compiled(seed: int) -> Table:
    """Sparse, with Gram matrices from compiled loops."""
    return _compiled(draw(seed, "large"))


def draw_compiled_for_solve(seed: int) -> Table:
    return _compiled(draw_for_solve(seed, "large"))


def _compiled(table: Table) -> Table:
    if len({column.dtype for column in table.columns}) == 1:
        table.form, table.route = "sparse", "large,compiled"
    return table


def draw_wide(seed: int) -> Table:
    """On the routes that need no k × k matrix."""
    return draw(seed, _WIDE_ROUTES[seed % 2])


def draw_wide_for_solve(seed: int) -> Table:
    return draw_for_solve(seed, _WIDE_ROUTES[seed % 2])


def draw_for_solve(seed: int, route: str | None = None) -> Table:
    """The same tables for ``fk.solve``, which has one ridge, no intercept and no missing values."""
    table = draw(seed, route)
    rows, ridge = table.complete(), table.options["ridge"]
    return replace(
        table,
        columns=[column[rows] for column in table.columns],
        y=table.y[rows],
        weights=None if table.weights is None else table.weights[rows],
        options={"tol": table.options["tol"], "ridge": 0.0 if ridge == "auto" else float(np.max(ridge))},
        update_at=0,
    )


def _options(rng: np.random.Generator, cramped: bool) -> dict[str, Any]:
    one = float(10.0 ** (rng.uniform(-3, 2) if rng.random() < 0.8 else rng.uniform(-14, -3)))
    ridges = [0.0, one, [float(rng.choice([0, one / 100])), one, 100 * one], "auto"]
    options = {
        "tol": float(rng.choice([1e-4, 1e-8, 1e-8, 1e-8, 1e-11])),
        "intercept": bool(rng.random() < 0.75),
        "ridge": ridges[rng.choice(4, p=[0.5, 0.5, 0, 0] if cramped else [0.45, 0.35, 0.13, 0.07])],
    }
    if not cramped and rng.random() < 0.3:
        options["folds"] = int(rng.integers(2, 6))
    if not cramped and rng.random() < 0.4:
        options["errors"] = str(rng.choice(["classical", "robust"]))
    return options


def _design(rng: np.random.Generator, kind: str, m: int, k: int) -> tuple[list[Array], Array | None]:
    normal = rng.standard_normal
    u, stored = normal((m, k)), str(rng.choice(["f8", "f4"], p=[0.7, 0.3]))
    v = (
        normal((k, rng.integers(2, 13)))
        if rng.random() < (0.6 if kind in ("easy", "correlated") else 0.15)
        else None
    )
    some = int(rng.integers(3, k + 1))
    if kind == "offsets":
        u = (u + 10.0 ** rng.uniform(0, 13 if stored == "f8" else 6, k) * (rng.random(k) < 0.6)) * _units(
            rng, k
        )
    elif kind == "mixed types":
        makers = [
            lambda: 1.7e9 + 10.0 ** rng.integers(-2, 4) * np.arange(m),
            lambda: (normal(m) * _units(rng, 1)).astype("f4"),
            lambda: rng.random(m) < rng.uniform(0.05, 0.5),
            lambda: _instants(rng, m, 10**9),
            lambda: rng.integers(0, 100, m).astype("i4"),
            lambda: normal(m) * _units(rng, 1),
        ]
        columns = [makers[j]() for j in (0, 1, *rng.integers(len(makers), size=k - 2))]
        return ([column.astype("f4") for column in columns] if rng.random() < 0.15 else columns), v
    elif kind == "nanoseconds":
        unit = 10 ** int(rng.choice([3, 6, 9, 9]))
        start, length = _instants(rng, m, unit), rng.integers(unit, 600 * unit, m)
        others = rng.integers(0, 5, (k - 3, m)) if rng.random() < 0.6 else u.T[3:]
        return [start, start + length, length if rng.random() < 0.7 else rng.permutation(length), *others], v
    elif kind in ("shares", "softmax"):
        some = k if rng.random() < 0.5 else some
        logits = u[:, :some] * rng.choice([1, 1, 3])
        if kind == "softmax":
            tiny = int(rng.integers(1, some - 1))
            logits[:, -tiny:] -= np.linspace(rng.uniform(20, 35), rng.uniform(5, 15), tiny)
            stored = str(rng.choice(["f8", "f4"], p=[0.85, 0.15]))
        u[:, :some] = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    elif kind.endswith("one-hot"):
        levels = rng.choice(some, m, p=rng.dirichlet(np.ones(some)))
        u[:, :some] = np.eye(some)[np.sort(levels) if kind == "sorted one-hot" else levels]
        if k - some >= 2 and rng.random() < 0.5:
            u[:, -2:] = np.eye(2)[rng.integers(2, size=m)]
        if rng.random() < 0.2:
            return [*u.T[:some].astype(bool), *u.T[some:].astype(stored)], v
    elif kind == "polynomial":
        u[:, : some - 1] = (np.arange(m)[:, None] / m + rng.choice([0, 0, 3])) ** np.arange(1, some)
    elif kind == "surplus scores":
        x = (normal((max(m, k), some - 2)) @ normal((some - 2, 12)) + rng.choice([0, 10])).astype(stored)
        x -= x.mean(axis=0)
        v = np.linalg.svd(x, full_matrices=False)[2][:k]
        u = (x @ v.T)[:m]
    elif kind == "correlated":
        turn = np.linalg.qr(normal((k, k)))[0]
        u = (u * np.geomspace(1, 10.0 ** -rng.uniform(1, 11), k)) @ turn + rng.choice([0, 2])
    return list(u.T.astype(stored)), v


def _units(rng: np.random.Generator, count: int) -> Array:
    return 10.0 ** rng.uniform(-3, 3, count)


def _instants(rng: np.random.Generator, m: int, per_second: int) -> Array:
    """Times since 1970, within a second, an hour or a year."""
    return 1_700_000_000 * per_second + rng.integers(0, rng.choice([1, 3600, 31_536_000]) * per_second, m)


def _targets(rng: np.random.Generator, columns: list[Array], v: Array | None) -> Array:
    """Each column of U counts by its spread, or in half of the tables by at most its size."""
    u = np.column_stack([column.astype(float) for column in columns])
    u -= u.mean(axis=0)
    x, sides = u if v is None else u @ v, int(rng.choice([1, 2, 3], p=[0.8, 0.15, 0.05]))
    y = x / np.maximum(x.std(axis=0), rng.choice([1e-300, 1])) @ rng.standard_normal((x.shape[1], sides))
    y += rng.choice([0, 1e-8, 1e-2, 0.3, 1], sides, p=[0.08, 0.08, 0.24, 0.3, 0.3]) * rng.standard_normal(
        y.shape
    )
    return y + rng.choice([0.5, 50, 1e6], p=[0.45, 0.45, 0.1])


def _weights(rng: np.random.Generator, weighting: str, m: int) -> Array | None:
    index = np.arange(m)
    if weighting == "mild":
        return rng.lognormal(0, 1, m)
    if weighting == "zeros":
        return np.where((rng.random(m) < 0.3) & (index > 1), 0.0, rng.integers(1, 4, m))
    if weighting == "decaying":
        return 0.5 ** (index[::-1] / rng.choice([1, 2, 5, 20]))
    if weighting == "kernel":
        return np.exp(-0.5 * ((index - rng.integers(m)) / max(2, m * rng.choice([0.01, 0.03, 0.1]))) ** 2)
    if weighting == "pinned":
        return rng.permutation(np.where(index < rng.integers(1, 4), 10.0 ** rng.uniform(4, 30), 1.0))
    return None
