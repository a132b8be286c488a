"""The problems behind fixtures/format_3, which make.py in that folder wrote with the release of that format.

As in released.py, a change to a problem or to its options makes its fixture useless.
"""

import numpy as np
import pandas as pd
import scipy.sparse

import fkaczmarz as fk
import released
from released import MEDIUM, SINGLE, SMALL, TALL, Case, integers, problem

WIDE = (20, 60, 0)
_GONE = {"auto_start", "auto_rk", "auto_within", "auto_cramped_rek", "probe_u", "probe_v", "cg_scaled"}
_HOLDS = {
    "auto_pcg": "pcg pcg_setup",
    "auto_cramped_cg": "cg.U_scaled",
    "cg_ridge": "cg.search.steps",
    "direct_split": "reduction.fold.split",
    "refinement_qr": "refinement.qr.*",
    "refinement_gram": "refinement.gram.*",
}
SOLVES = {
    name: Case(**vars(case) | {"holds": _HOLDS.get(name, case.holds)})
    for name, case in released.SOLVES.items()
    if name not in _GONE
} | {
    "cg_columns": Case("cg.columns !cg.search.*", SINGLE, "uneven", {"ridge": 2.0}, "cramped"),
    "cg_probes": Case("cg.search.steps", SMALL, "dependent", route="cramped"),
    "auto_rk": Case("kaczmarz.pace", MEDIUM, "exact", {"check": "sample"}, "large", "rk"),
    "probe_u": Case("probe.* sizes.*", SMALL, "exact uneven", {"method": "rk-rk"}, "cramped"),
    "few_rows": Case("turned", WIDE, route="few rows"),
}

CHOOSING = released.CHOOSING
_BY_CG = {"ridge": [3.0, 300.0], "folds": 3}
FITS = {
    "fit_route": Case("reduction.route", SMALL, "offset"),
    "fit_within_qr": Case("pass.U.Triangularize", TALL, "offset weighted", {"errors": "classical"}),
    "fit_within_gram": Case("pass.U.Gram", (300_000, 8, 10), "offset", route="large"),
    "fit_folds_qr": Case("reduction.fold.Triangularize.1 !reduction.fold.*.2", SMALL, "offset two", CHOOSING),
    "fit_folds_gram": Case(
        "reduction.fold.Gram.1 !reduction.fold.*.2", MEDIUM, "offset weighted", CHOOSING, "large"
    ),
    "fit_split": Case(
        "reduction.fold.Remainders.0 !fit.scores", MEDIUM, "offset dependent", CHOOSING, "large"
    ),
    "fit_scores": Case("fit.scores", SINGLE, "offset", CHOOSING | {"intercept": False}),
    "fit_errors": Case("fit.errors", SMALL, "offset two", CHOOSING),
    "fit_within_errors": Case("pass.*.Spread", (300_000, 8, 10), "offset", {"errors": "robust"}, "large"),
    "fit_cg": Case("cg.search.steps", SMALL, "offset", {"ridge": 2.0}, "cramped"),
    "fit_cg_path": Case("cg.path.shifted cg.path.start", SMALL, "offset", _BY_CG, "cramped"),
    "fit_cg_chosen": Case("cg.scores cg.search.steps", SMALL, "offset", _BY_CG, "cramped"),
    "fit_few_rows": Case("turned", WIDE, "offset", {"ridge": 2.0}, "few rows"),
    "fit_auto": Case("fit.scores", SMALL, "offset", {"ridge": "auto", "folds": 3}),
}

#: The keywords of a logistic fit, with the shape and the traits of its problem, and its number of classes.
LOGISTIC = {
    "logistic_search": Case("logistic.all_search logistic.all_hessian", SMALL, "offset", {"ridge": 2.0}),
    "logistic_within": Case("pass.*.Likelihood logistic.all_hessian", (300_000, 8, 10), "", {"ridge": 2.0}),
    "logistic_whitened": Case("logistic.coordinates logistic.all_hessian", MEDIUM, "dependent"),
    "logistic_three": Case("logistic.all_search logistic.all_hessian", SMALL, "three", {"ridge": 2.0}),
    "logistic_folds": Case("logistic.scores logistic.fold0_hessian", SMALL, "", _BY_CG),
    "logistic_chosen": Case("logistic.scores logistic.all_hessian", SMALL, "", _BY_CG),
    "logistic_auto": Case("logistic.scores logistic.fold0_hessian", SMALL, "", {"ridge": "auto"}),
}


def classes(case):
    """U, V and noisy classes, for a case of ``LOGISTIC``."""
    u, v, y, _ = case.inputs()
    score = y * 65536 // 2**16 + integers(5, len(y)) // 32
    return u, v, (score > 0) * 1 + (score > 6) * ("three" in case.traits)


def fit_classes(case, **more):
    return fk.fit(*classes(case), family="logistic", threads=1, **case.options, **more)


#: The first three components of a matrix of ``shape``. With the route "lanczos", no summary is allowed.
FACTORS = {
    "factor_within_gram": Case("pass.*.Gram", (300_000, 8, 0), "offset"),
    "factor_within_qr": Case("pass.*.Triangularize", (300_000, 4, 0), "very_close", {"tol": 1e-10}),
    "factor_result": Case("svd.result", SINGLE, "offset", {"scale": True}),
    "factor_left": Case("svd.left", WIDE, "offset"),
    "factor_lanczos": Case("svd.lanczos", (400, 80, 0), "uneven", route="lanczos"),
}


def factor(case, folder, **more):
    return fk.factor(case.inputs()[0], 3, out=folder / "f.zarr", threads=1, **case.options, **more)


def frame(shape, traits="offset"):
    """U of that problem with labels on both sides."""
    u = problem(*shape, traits)[0]
    return pd.DataFrame(u, [f"row{i}" for i in range(len(u))], [f"c{j}" for j in range(u.shape[1])])


def model_inputs():
    """For each layout of a model file, the keywords of the fit that wrote it."""
    u, v, y, weights = problem(*SMALL, "offset weighted")
    two, (few, _, few_y, _) = problem(*SMALL, "offset two")[2], problem(12, 300, 0, "offset")
    centred, labels = u - u.mean(axis=0), classes(LOGISTIC["logistic_three"])[2]
    plain = {"u": u, "v": v, "y": y}
    return {
        "factored": plain | {"ridge": [0.5, 2.0], "errors": "classical", "weights": weights},
        "named": {
            "u": frame(SINGLE),
            "y": pd.DataFrame(two, frame(SINGLE).index, ["a", "b"]),
            "ridge": "auto",
        },
        "folds": plain | {"ridge": [0.5, 2.0], "folds": 3, "errors": "robust"},
        "no_intercept": plain | {"intercept": False, "rcond": 1e-9},
        "means": plain
        | {"u": centred, "s": np.arange(1.0, 7), "x_mean": np.arange(9.0), "names": list("abcdefghi")},
        "scales": plain | {"u": centred, "x_mean": np.arange(9.0), "x_scale": np.arange(1.0, 10)},
        "complex": {"u": u + 1j * u[::-1], "v": v, "y": y + 0j},
        "few_rows": {"u": few, "y": few_y, "ridge": 2.0},
        "two_classes": plain
        | {"y": np.where(labels > 0, "yes", "no"), "family": "logistic", "errors": "classical"},
        "three_classes": plain | {"y": labels, "family": "logistic", "ridge": [0.5, 2.0]},
    }


def store_inputs():
    """For each layout of a factor store, its file's name and the keywords of ``fk.factor``."""
    x = frame((40, 6, 0))
    times = pd.date_range("2020-01-01", periods=40, freq="90min", name="time")
    levels = pd.MultiIndex.from_arrays([np.arange(40) // 4, list("abcd") * 10], names=["site", "plot"])
    layouts = {
        "labelled": {"x": x, "scale": True},
        "bare": {"x": scipy.sparse.csr_array(x.to_numpy()), "center": False},
        "times": {"x": x.set_axis(times)},
        "levels": {"x": x.set_axis(levels)},
        "complex": {"x": x.to_numpy() + 1j * x.to_numpy()[::-1]},
    }
    return {f"{name}.h5": given for name, given in layouts.items()} | {
        f"{name}.zarr": layouts[name] for name in ("bare", "times")
    }
