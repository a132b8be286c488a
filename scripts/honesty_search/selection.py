"""The lasso, shares and offsets, held to their optimality conditions on the formed X in extended precision."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import fkaczmarz as fk
from fkaczmarz.arrays import Array
from honesty_search.routes import taking
from honesty_search.trial import Dishonest

#: Of the cosine between a column and y. Newton's method stops at its tolerance, and the lasso at rounding.
_TOLERANCE = {"linear": 1e-9, "poisson": 1e-5, "binomial": 1e-5}


@dataclass
class Case:
    u: Array
    v: Array | None
    y: Array
    sparse: bool
    route: str
    options: dict[str, Any]

    def __str__(self) -> str:
        shown = {name: value if np.isscalar(value) else "…" for name, value in self.options.items()}
        v = None if self.v is None else self.v.shape
        return f"U {self.u.shape}, V {v}, sparse {self.sparse}, route {self.route!r}, {shown}"


def draw(seed: int, family: str = "linear") -> Case:
    rng = np.random.default_rng(seed)
    m, k = (40, 600) if rng.random() < 0.2 else (int(rng.integers(30, 300)), int(rng.integers(2, 50)))
    u = rng.normal(size=(m, k)) + rng.normal(size=(m, 1)) * 10.0 ** rng.uniform(-1, 2) + rng.choice([0, 30])
    if sparse := bool(rng.random() < 0.3):
        u *= rng.random(u.shape) < 0.3
    if rng.random() < 0.3:
        u[:, -1] = u[:, 0] * rng.choice([0, 1, -1, 2])
    signal = (u[:, 0] - u[:, 0].mean()) / u[:, 0].std() / 2
    u *= 10.0 ** rng.uniform(-2, 2, k) if rng.random() < 0.3 else 1
    v = rng.normal(size=(k, int(rng.integers(2, 700)))) if rng.random() < 0.4 else None
    weights, offset = rng.integers(0, 6, m).astype(float), rng.normal(size=m) * rng.choice([0, 1])
    options: dict[str, Any] = {"family": family, "weights": weights, "offset": offset}
    options["intercept"] = bool(rng.random() < 0.8)
    if family == "linear":
        y, x = rng.normal(signal + offset), u if v is None else u @ v
        top = np.abs((weights * (y - y.mean())) @ x).max()
        options["nonnegative"] = bool(rng.random() < 0.4)
        options["l1"] = (
            0.0 if options["nonnegative"] and rng.random() < 0.4 else top * 10.0 ** rng.uniform(-4, 0)
        )
        options["ridge"] = 10.0 ** rng.uniform(-1, 3) * (rng.random() < 0.3)
        if rng.random() < 0.3:
            options["covariates"] = rng.normal(size=(m, 2)) + signal[:, None]
    else:
        mean, trials = np.exp(signal + offset), np.maximum(weights, 1).astype(int)
        y = rng.poisson(mean) if family == "poisson" else rng.binomial(trials, mean / (1 + mean)) / trials
        options["ridge"] = 10.0 ** rng.uniform(0, 3)
    return Case(u, v, y.astype(float), sparse, str(rng.choice(["plain", "large", "few rows"])), options)


def draw_counts(seed: int) -> Case:
    return draw(seed, "poisson")


def draw_shares(seed: int) -> Case:
    return draw(seed, "binomial")


def trial(case: Case) -> str:
    options, u = case.options, scipy.sparse.csr_array(case.u) if case.sparse else case.u
    with warnings.catch_warnings(), taking(case.route):
        warnings.simplefilter("ignore")
        model = fk.fit(u, case.v, case.y, threads=1, **options)
    if model.status == "not_converged":
        return "refused"
    x = (case.u if case.v is None else case.u @ case.v).astype(np.longdouble)
    free, values = np.ones((len(x), 1))[:, : options["intercept"]], [model.intercept][: options["intercept"]]
    if "covariates" in options:
        free, values = np.hstack([free, options["covariates"]]), [*values, *model.covariate_beta]
    mean = x @ model.beta + free @ np.array(values) + options["offset"]
    if model.family != "linear":
        mean = np.exp(mean) if model.family == "poisson" else 1 / (1 + np.exp(-mean))
    weights, l1, bounded = options["weights"], options.get("l1", 0.0), options.get("nonnegative", False)
    residuals = weights * (case.y - mean)
    pull = residuals @ x - options["ridge"] * model.beta
    at_zero = (pull if bounded else np.abs(pull)) - l1
    excess = np.append(
        np.where(model.beta, np.abs(pull - l1 * np.sign(model.beta)), at_zero), np.abs(residuals @ free)
    )
    sizes = np.sqrt(weights @ np.hstack([x, free]) ** 2 * (weights @ case.y**2))
    if bounded and model.beta.min() < 0:
        raise Dishonest("a coefficient is negative", "β")
    if not (excess <= _TOLERANCE[model.family] * sizes + 1e-12).all():
        raise Dishonest(f"an optimality condition is off by {float(excess.max()):.1e}", "β")
    return str(model.status.value)
