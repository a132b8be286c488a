"""Random systems of the kinds that real factors come in, and that have made solvers wrong."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array

KINDS = ("graded", "surplus", "repeated", "ill V", "dependent", "huge column", "uneven V", "uneven rows")


@dataclass
class System:
    kind: str
    u: Array
    v: Array | None
    y: Array
    options: dict[str, Any] = field(default_factory=dict)
    #: "plain"; "large", for the Gram and pcg routes; or "cramped", without room for k × k.
    route: str = "plain"

    def __str__(self) -> str:
        options = {name: value for name, value in self.options.items() if name not in ("seed", "weights")}
        shapes = f"{self.u.shape} {self.u.dtype}, V {None if self.v is None else self.v.shape}"
        return f"{self.kind}, {self.route}, {shapes}{', weighted' * ('weights' in self.options)}, {options}"


def draw(seed: int) -> System:
    rng = np.random.default_rng(seed)
    kind, route = (
        KINDS[seed % len(KINDS)],
        str(rng.choice(["plain", "large", "cramped"], p=[0.55, 0.3, 0.15])),
    )
    k = int(rng.integers(5, 13))
    m = int(
        rng.integers(2100, 5000)
        if route == "large"
        else rng.choice([rng.integers(3, 30), 400], p=[0.15, 0.85])
    )
    n = int(rng.choice([rng.integers(2, k + 1), rng.integers(k, 50)], p=[0.15, 0.85]))
    u, v = _factors(rng, kind, m, k, n)
    if kind not in ("dependent", "huge column"):
        stored = rng.choice(["f8", "f4", "f2"], p=[0.5, 0.35, 0.15] if kind in KINDS[:4] else [0.6, 0.4, 0])
        u, v = u.astype(stored), None if v is None else v.astype(stored)

    x = u.astype(float) if v is None else u.astype(float) @ v.astype(float)
    signal = (
        x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) if rng.random() < 0.5 and kind != "surplus" else x
    )
    y = signal @ rng.standard_normal(x.shape[1])
    y += rng.choice([0, 1e-8, 1e-2, 1]) * np.median(np.abs(y)) * rng.standard_normal(m)

    options: dict[str, Any] = {"tol": float(rng.choice([1e-4, 1e-8, 1e-8, 1e-11])), "seed": seed}
    options["method"] = "auto" if route == "cramped" else str(rng.choice(["auto", "auto", "direct", "pcg"]))
    if rng.random() < 0.25:
        options["ridge"] = float(10.0 ** rng.uniform(-18, 1))
    if rng.random() < 0.2:
        # Powers of four, whose roots are exact, so that the reference solves the same problem.
        pinned = np.where(np.arange(m) < rng.integers(1, 4), rng.integers(10, 70), 0)
        options["weights"] = 4.0 ** rng.permutation(
            pinned if rng.random() < 0.5 else rng.integers(-20, 20, m)
        )
    return System(kind, u, v, y, options, route)


def _factors(rng: np.random.Generator, kind: str, m: int, k: int, n: int) -> tuple[Array, Array | None]:
    normal = rng.standard_normal
    u, v = normal((m, k)) + rng.choice([0, 2]), normal((k, n))
    without_v = rng.random() < 0.3
    if kind == "graded":
        u = _conditioned(rng, m, k, 10.0 ** rng.uniform(0, 12))
    elif kind == "ill V":
        return u, _conditioned(rng, k, n, 10.0 ** rng.uniform(3, 12))
    elif kind == "surplus":
        rank, n = int(rng.integers(1, k)), max(n, k)
        x = (normal((max(m, k), rank)) @ normal((rank, n))).astype(rng.choice(["f8", "f4"], p=[0.7, 0.3]))
        v = np.linalg.svd(x, full_matrices=False)[2][:k]
        u = (x @ v.T)[:m]
        # As PCA leaves them, or mixed, as alternating least squares does.
        mix = (
            np.linalg.qr(normal((k, k)))[0].astype(x.dtype)
            if rng.random() < 0.5
            else np.eye(k, dtype=x.dtype)
        )
        return u @ mix, mix.T @ v
    elif kind == "repeated":
        u, v, where = np.abs(u) ** 3, np.abs(v) ** 3, rng.integers(1, 4)
        if where & 1 or without_v:
            u[:, 1] = rng.choice([1, 0.37]) * u[:, 0]
        if where & 2:
            v[1] = rng.choice([1, 1.9]) * v[0]
    elif kind == "dependent":
        unit, start, length = (
            10.0 ** rng.integers(0, 7),
            1.7e9 + rng.integers(0, 10**7, m),
            rng.integers(0, 10**5, m),
        )
        u[:, :4] = np.column_stack([np.ones(m), unit * start, unit * (start + length), unit * length])
        without_v = rng.random() < 0.8
    elif kind == "huge column":
        u[:, rng.integers(k)] *= 10.0 ** rng.uniform(4, 18)
        without_v = rng.random() < 0.7
    elif kind == "uneven V":
        return u, v * 10.0 ** (
            rng.uniform(2, 18) * (rng.random(n) if rng.random() < 0.5 else np.arange(n) == 1)
        )
    else:
        u[rng.integers(m, size=rng.integers(1, 4))] *= 10.0 ** rng.uniform(3, 18)
    return u, None if without_v else v


def _conditioned(rng: np.random.Generator, rows: int, columns: int, condition: float) -> Array:
    size = min(rows, columns)
    left, right = (np.linalg.qr(rng.standard_normal((side, size)))[0] for side in (rows, columns))
    return (left * np.geomspace(1, 1 / condition, size)) @ right.T
