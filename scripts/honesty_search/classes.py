"""Hard logistic fits: rare and sorted classes, near separation, repeated and unscaled columns, and tiny ridges."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array


@dataclass
class Classes:
    """U is ``independent @ repeats`` exactly, but for a constant column, whose column of ``repeats`` is zero."""

    u: Array
    independent: Array
    repeats: Array
    v: Array | None
    y: Array
    weights: Array | None
    sparse: bool
    route: str
    options: dict[str, Any]
    traits: list[str]

    def __str__(self) -> str:
        n = "no V" if self.v is None else f"n = {self.v.shape[1]}"
        shape = f"{len(self.u)} × {self.u.shape[1]} {self.u.dtype}, {n}, {len(set(self.y))} classes"
        return ", ".join([shape, self.route, *self.traits, str(self.options)])


def draw(seed: int) -> Classes:
    rng, traits = np.random.default_rng([seed, 26]), []

    def has(trait: str, chance: float) -> bool:
        found = bool(rng.random() < chance)
        traits.extend([trait] * found)
        return found

    route = str(rng.choice(["plain", "sampled", "blocks", "diagonal"], p=[0.5, 0.3, 0.1, 0.1]))
    m = int(np.exp(rng.uniform(*np.log([1500, 5000] if route == "sampled" else [30, 1500]))))
    k, count, intercept = int(rng.integers(1, 9)), int(rng.choice([2, 2, 2, 3, 4, 6])), rng.random() < 0.85
    z = rng.standard_t(1.5, (m, k)) if has("heavy tails", 0.15) else rng.standard_normal((m, k))
    if has("rare indicator", 0.15):
        z[:, 0] = np.isin(np.arange(m), rng.choice(m, int(rng.integers(1, 12))))
    if sparse := has("sparse", 0.15):
        z[:, 1:] *= rng.random((m, k - 1)) < 0.4
    strength = 10 ** (rng.uniform(0.7, 2.5) if has("nearly separable", 0.3) else rng.uniform(-1.5, 0.3))
    logits = strength * z @ rng.standard_normal((k, count)) / k**0.5 + rng.gumbel(size=(m, count))
    y = logits.argmax(axis=1)
    if has("rare class", 0.3):
        y = logits[:, :-1].argmax(axis=1)
        y[np.argsort(logits[:, :-1].max(axis=1) - logits[:, -1])[: int(rng.integers(1, 11))]] = count - 1
    y[:2] = y[:2] if len(set(y)) > 1 else (0, 1)
    if has("correlated", 0.35):
        z = (z * np.geomspace(1, 10 ** -rng.uniform(1, 7), k)) @ np.linalg.qr(rng.standard_normal((k, k)))[0]
    if has("offsets", 0.25):
        z = z + z.std(axis=0) * 10 ** rng.uniform(0, 5, k) * (rng.random(k) < 0.6)
    if has("unscaled", 0.4):
        z = z * 10 ** (rng.uniform(-1, 1, k) * rng.choice([2, 4, 8]))
    z = z.astype(np.float32 if rng.random() < 0.35 else float)

    repeats = np.eye(k)
    if has("repeated columns", 0.3):
        copies = repeats[:, rng.integers(k, size=int(rng.integers(1, 4)))]
        repeats = np.hstack([repeats, copies * rng.choice([1, 1, -1, 2.0**-10, 2.0**12], copies.shape[1])])
    u = (z @ repeats).astype(z.dtype)
    if intercept and has("constant column", 0.1):
        u, repeats = np.hstack([u, np.full((m, 1), 3.7, z.dtype)]), np.hstack([repeats, np.zeros((k, 1))])
    v = None
    if route != "diagonal" and rng.random() < 0.4:
        v = rng.standard_normal((u.shape[1], max(1, u.shape[1] + int(rng.integers(-2, 12)))))
        if has("graded V", 0.4):
            v *= np.geomspace(1, 10 ** -rng.uniform(1, 6), len(v))[:, None]
        if has("ill-conditioned V", 0.25):
            v = (np.linalg.qr(rng.standard_normal((len(v), len(v))))[0] * np.geomspace(1, 1e-4, len(v))) @ v
    weights = None
    if has("weights", 0.3):
        weights = 10 ** (rng.uniform(-1, 1, m) * rng.choice([0.5, 3]) + rng.uniform(-3, 3))
        weights[(rng.random(m) < 0.1) & ~np.isin(np.arange(m), np.unique(y, return_index=True)[1])] = 0
    order = np.argsort(y, kind="stable") if has("sorted", 0.4) else np.arange(m)
    ridge = 10 ** rng.uniform(*[(-12, -5), (-5, -1), (-1, 3)][rng.integers(3)])
    partial = route in ("blocks", "diagonal")
    options = {
        "ridge": float(f"{max(ridge, 1e-4) if partial else ridge * (rng.random() < 0.7):.1e}"),
        "intercept": bool(intercept),
        "tol": float(rng.choice([1e-4, 1e-6, 1e-8, 1e-8, 1e-8, 1e-10])),
    }
    if len(set(y)) == 2 and not partial and rng.random() < 0.4:
        options["errors"] = str(rng.choice(["classical", "robust"]))
    weights = None if weights is None else weights[order]
    return Classes(u[order], z[order], repeats, v, y[order], weights, sparse, route, options, traits)
