"""The problems behind fixtures/format_2, which make.py in that folder wrote with the release of that format.

A checkpoint hashes its inputs, so these come from integer arithmetic and powers of two alone: every platform builds
the same bytes. A change to a problem or to its options makes its fixture useless.
"""

from dataclasses import dataclass, field

import numpy as np

import fkaczmarz as fk


def integers(stream, *shape):
    """Evenly spread over -512 to 511, by a multiplicative hash of their positions."""
    state = np.arange(np.prod(shape), dtype=np.uint64) + np.uint64((stream + 1) << 40)
    for _ in range(3):
        state *= np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(29)
    return (state >> np.uint64(54)).astype(np.int64).reshape(shape) - 512


def problem(m, k, n, traits=""):
    """U, V (None for n = 0), y and the weights or None. ``traits`` are the words that are tested for below."""
    u, v, traits = integers(0, m, k), integers(1, k, n), traits.split()
    if "correlated" in traits:
        u = u + 4 * u[:, :1] + np.cumsum(u, axis=1)
    if "offset" in traits:
        u = u + 2048
    if "uneven" in traits:
        u = u << (np.arange(k) % 4 * 3)
    if "uneven_v" in traits:
        v = v << (np.arange(k) % 4 * 3)[:, None]
    if "dependent" in traits:
        u[:, 1] = u[:, 0] + u[:, 2]
    if "close" in traits:
        u[:, 1] += u[:, 0] << 8
    if "very_close" in traits:
        u[:, 1] += u[:, 0] << 20
    if "uneven_rows" in traits:
        u[:, 1:] <<= 6 * (np.arange(m) % 50 == 0)[:, None]
    sides = (2,) if "two" in traits else ()
    y = u @ integers(2, k, *sides)
    if "exact" not in traits:
        y = y + 256 * integers(3, m, *sides)
    weights = None
    if "weighted" in traits:
        weights = (integers(4, m) % 4).astype(float)
    if "pinned" in traits:
        weights = np.where(np.arange(m) == 7, 2.0**120, 1.0)
    u = (u / 256).astype("f4" if "single" in traits else "f8")
    return u, v / 256 if n else None, y / 65536, weights


@dataclass(frozen=True)
class Case:
    """A run whose checkpoint was kept at a moment when its sections matched all the patterns in ``holds``.

    A pattern that begins with "!" matched none.
    """

    holds: str
    shape: tuple[int, int, int]
    traits: str = ""
    options: dict = field(default_factory=dict)
    #: One of the routes of honesty_search.routes.
    route: str = "plain"
    #: The stage that ``auto`` had reached.
    stage: str | None = None
    #: The keywords with which U is packed first.
    packed: dict | None = None

    def inputs(self):
        return problem(*self.shape, self.traits)

    def run(self, command, folder, **more):
        u, v, y, weights = self.inputs()
        if self.packed is not None:
            fk.pack(u, folder / "u.h5", overwrite=True, **self.packed)
            u = folder / "u.h5"
        return command(u, v, y, weights=weights, threads=1, **self.options, **more)


SMALL, SINGLE, MEDIUM, TALL = (300, 6, 9), (300, 6, 0), (6000, 6, 9), (70_000, 8, 10)
DIRECT, PCG = {"method": "direct"}, {"method": "pcg"}

SOLVES = {
    "finished": Case("result", SMALL),
    "auto_start": Case("auto", MEDIUM, route="large", stage="start"),
    "auto_rk": Case("kaczmarz.pace", MEDIUM, "exact", route="large", stage="rk"),
    "auto_pcg": Case("pcg course", TALL, "correlated", route="large", stage="pcg"),
    "auto_within": Case("within", TALL, "correlated", route="large", stage="pcg"),
    "auto_single": Case("pcg", TALL, "single offset", route="large", stage="single"),
    "auto_direct": Case("pass.*.Triangularize", TALL, "weighted", stage="direct"),
    "auto_cramped_rk": Case("kaczmarz.pace range.U range.V", SMALL, "exact", route="cramped", stage="rk"),
    "auto_cramped_rek": Case("kaczmarz.0.residual", SMALL, route="cramped", stage="rek", packed={}),
    "auto_cramped_cg": Case("cg.*", SMALL, "weighted uneven", route="cramped", stage="cg"),
    "cg_ridge": Case("cg.UV", SMALL, "two", {"ridge": 2.0}, "cramped"),
    "cg_scaled": Case("cg.*", SINGLE, "uneven", {"ridge": 2.0}, "cramped"),
    "probe_u": Case("probe.* sizes.*", SMALL, "uneven", route="cramped"),
    "probe_v": Case("probe.V* range.U", SMALL, "uneven_v", route="cramped"),
    "direct_gram": Case("pass.*.Gram", (300_000, 8, 10), "two", DIRECT, "large"),
    "direct_split": Case("split", MEDIUM, "dependent", DIRECT, "large"),
    "direct_stored": Case("projection result", MEDIUM, options=DIRECT, packed={"gram": True}),
    "pcg": Case("pcg pass.*.Gradient", TALL, "two weighted", PCG | {"ridge": 2.0}),
    "refinement_qr": Case("refinement.qr", SMALL, "very_close", DIRECT | {"tol": 1e-11}),
    "refinement_gram": Case("refinement.gram", MEDIUM, "close", DIRECT | {"tol": 1e-13}, "large"),
    "levelled": Case("levelled !graded.*", SMALL, "pinned"),
    "graded_0": Case("graded.0 !graded.1", SMALL, "pinned"),
    "graded_1": Case("graded.1", SMALL, "pinned"),
    "rk_rk": Case("kaczmarz.transform.U kaczmarz.1", SMALL, "exact uneven", {"method": "rk-rk"}),
    "rk_rk_paper": Case("kaczmarz.pace", SMALL, "exact", {"method": "rk-rk", "schedule": "paper"}),
    "rek_rk": Case("kaczmarz.0.residual", SMALL, "", {"method": "rek-rk"}),
    "rek_rk_checked": Case("kaczmarz.checked result", SMALL, "", {"method": "rek-rk"}),
    "rek_rk_mixed": Case(
        "kaczmarz.transform.columns", MEDIUM, "correlated uneven_rows", {"method": "rek-rk"}
    ),
    "rek_dependent": Case("kaczmarz.transform.UV", SINGLE, "correlated dependent", {"method": "rek"}),
    "rgs_regs": Case("kaczmarz.1.residual", SMALL, "", {"method": "rgs-regs"}),
    "rk_rk_deflated": Case("kaczmarz.transform.V", SMALL, "exact uneven_v", {"method": "rk-rk"}, "cramped"),
}

CHOOSING = {"ridge": [0.0, 3.0, 300.0], "folds": 3, "errors": "robust"}
FITS = {
    "fit_route": Case("fit.route", SMALL, "offset"),
    "fit_within_qr": Case("pass.fold0.Triangularize", TALL, "offset weighted", {"errors": "classical"}),
    "fit_within_gram": Case("pass.fold0.Gram", (300_000, 8, 10), "offset", route="large"),
    "fit_folds_qr": Case("fit.fold.Triangularize.1 !fit.fold.*.2", SMALL, "offset two", CHOOSING),
    "fit_folds_gram": Case("fit.fold.Gram.1 !fit.fold.*.2", MEDIUM, "offset weighted", CHOOSING, "large"),
    "fit_split": Case(
        "fit.fold.split fit.fold.Remainders.0 !fit.scores", MEDIUM, "offset dependent", CHOOSING, "large"
    ),
    "fit_scores": Case("fit.scores", SINGLE, "offset", CHOOSING | {"intercept": False}),
    "fit_errors": Case("fit.errors", SMALL, "offset two", CHOOSING),
    "fit_within_errors": Case("pass.*.Spread", (300_000, 8, 10), "offset", {"errors": "robust"}, "large"),
    "fit_centre": Case("fit.centre cg.*", SMALL, "offset", {"ridge": 2.0}, "cramped"),
}
