"""Fits with categories, covariates, scales, fixed effects and groups, held to dense dummies in extended precision."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import fkaczmarz as fk
from fkaczmarz.arrays import Array
from honesty_search.routes import taking
from honesty_search.trial import Dishonest

#: Of the size of the predictors, and of each standard error.
_TOLERANCE = 1e-6


@dataclass
class Case:
    u: Array
    v: Array | None
    y: Array
    #: The covariates: numbers, and the codes of a category. The codes of the fixed effects are m × q.
    numbers: Array
    site: Array
    effects: Array
    route: str
    options: dict[str, Any]

    def __str__(self) -> str:
        shown = {name: value if np.isscalar(value) else "…" for name, value in self.options.items()}
        v = None if self.v is None else self.v.shape
        return f"U {self.u.shape}, V {v}, {self.effects.shape[1]} effects, route {self.route!r}, {shown}"


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family, wide = str(rng.choice(["linear", "linear", "logistic", "poisson"])), rng.random() < 0.2
    m, k = (120, 400) if wide else (int(rng.integers(300, 900)), int(rng.integers(1, 12)))
    units = 10.0 ** rng.uniform(-3, 3, k) if rng.random() < 0.3 and not wide else np.ones(k)
    numbers, site = rng.normal(size=(m, 2)), rng.permutation(m) % rng.integers(2, 4)
    numbers[:, 1] = numbers[:, 0] + numbers[:, 1] * 10.0 ** rng.uniform(-3, 0)
    u = rng.normal(size=(m, k)) + rng.uniform(0, 2) * numbers[:, :1]
    signal = 0.2 * (u[:, 0] - numbers[:, 0] + site)
    draws = {
        "linear": rng.normal(signal),
        "logistic": rng.logistic(signal) > 0,
        "poisson": rng.poisson(np.exp(signal)),
    }
    v = rng.normal(size=(k, k + 5)) if rng.random() < 0.4 else None
    ridge = 10.0 ** rng.uniform(0, 3) if wide or v is not None or rng.random() < 0.6 else 0.0
    options: dict[str, Any] = {"family": family, "ridge": ridge, "scale": bool(rng.random() < 0.3)}
    if rng.random() < 0.4:
        options["weights"] = rng.uniform(0.2, 3, m) * (rng.random(m) > 0.05)
    if not ridge:
        options |= {"errors": "clustered", "groups": rng.integers(25, size=m)}
    count = int(rng.integers(4)) if family == "linear" else 0
    effects = (
        np.array([rng.permutation(m) % rng.integers(2, m // 10) for _ in range(count)]).reshape(count, m).T
    )
    route = str(rng.choice(["plain", "large", "cramped" if ridge else "plain", "few rows"]))
    numbers = (numbers + rng.choice([0, 100])) * 10.0 ** rng.uniform(-4, 4, 2)
    return Case(u * units, v, draws[family].astype(float), numbers, site, effects, route, options)


def trial(case: Case) -> str:
    import pandas as pd

    options, m = case.options, len(case.y)
    covariates = pd.DataFrame(case.numbers, columns=["a", "b"]).assign(
        site=[f"site {each}x" for each in case.site]
    )
    beside = {"covariates": covariates, "absorb": case.effects if case.effects.size else None}
    with warnings.catch_warnings(), taking(case.route):
        warnings.simplefilter("ignore")
        model = fk.fit(case.u, case.v, case.y, threads=1, **beside, **options)
    if model.status == "not_converged":
        return "refused"
    weights = options.get("weights", np.ones(m))
    x = case.u if case.v is None else case.u @ case.v
    centred = np.hstack([case.numbers, x]) - np.average(np.hstack([case.numbers, x]), 0, weights)
    spreads = np.sqrt(np.average(centred**2, 0, weights))
    dummies = [np.eye(codes.max() + 1)[codes][:, 1:] for codes in (case.site, *case.effects.T)]
    a = np.hstack([centred / spreads, *dummies, np.ones((m, 1))])
    penalty, features = np.zeros(a.shape[1]), slice(2, len(spreads))
    penalty[features] = options["ridge"] / (1 if options["scale"] else spreads[2:] ** 2)
    beta, slopes, hessian = _minimum(a, case.y, weights, penalty, options["family"])
    found = np.concatenate([model.covariate_beta[:2], model.beta]) * spreads
    found = np.append(found, model.covariate_beta[2:])
    gap = np.abs(found - beta[: len(found)]).max() / max(np.abs(beta).max(), 1)
    if not gap <= _TOLERANCE:
        raise Dishonest(f"a standardized coefficient is off by {gap:.1e}", "β")
    if "groups" in options:
        used = weights > 0
        members = np.unique(options["groups"][used])[:, None] == options["groups"]
        moves, count = np.linalg.solve(hessian, (members @ (a * slopes[:, None])).T), len(members)
        factor = count / (count - 1) * (used.sum() - 1) / (used.sum() - a.shape[1])
        errors = np.linalg.norm(moves[features], axis=1) * factor**0.5 / spreads[2:]
        if not (gap := np.abs(model.standard_errors / errors - 1).max()) <= _TOLERANCE:
            raise Dishonest(f"a clustered error is off by {gap:.1e}", "the standard errors")
    return str(model.status.value)


def _minimum(a: Array, y: Array, weights: Array, penalty: Array, family: str) -> tuple[Array, Array, Array]:
    """By Newton's method with gradients in extended precision: β, each row's weighted slope, and the Hessian."""
    beta, long = np.zeros(a.shape[1]), a.astype(np.longdouble)
    for _ in range(4 if family == "linear" else 25):
        mean, curvature = long @ beta, np.ones(len(y))
        if family == "poisson":
            mean = curvature = np.exp(mean)
        elif family == "logistic":
            mean = 1 / (1 + np.exp(-mean))
            curvature = mean * (1 - mean)
        slopes = weights * (mean - y)
        hessian = a.T @ (a * (weights * curvature.astype(float))[:, None]) + np.diag(penalty)
        beta = beta - np.linalg.solve(hessian, (long.T @ slopes + penalty * beta).astype(float))
    return beta, slopes.astype(float), hessian
