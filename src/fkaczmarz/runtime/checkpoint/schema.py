"""What a checkpoint holds: every section with its fields.

These are part of the format too: the keys of ``identity`` (inputs/fingerprint.py), the stages of ``auto``,
the names of ``Pause``'s members, and the ``label`` of each pass. To rename or remove any of it, or to change
its meaning, add a step to migration.py. A new section, or a new field with a default, needs only its line here.
"""

import re
from functools import lru_cache
from typing import Any, TypeAlias

FORMAT_VERSION = 3

#: Sections of named values, each an array, a store, or something that JSON can hold.
Sections: TypeAlias = dict[str, dict[str, Any]]

#: Patterns of section names, and of the fields of each.
_SCHEMA = {
    "tally": "iterations bytes_read seconds history",
    r"pass\.\w+\.\w+": r"key parameters row sum\d+",
    "result": "beta error residual",
    # The factorization, and the reduction of all rows that leads to it.
    "row space": "matrix basis noise left_out",
    "origin": "rows stored gram_failed",
    "factor|levelled": "triangle projected leftover condition sample_ratio",
    r"reduction\.route": "shift target_shift by_qr recentred",
    r"reduction\.fold\.\w+\.\d+": r"sum\d+",
    r"reduction\.fold\.split": "dependent combinations x condition",
    # The methods. A refinement's name ends in a hash of its ridge.
    "auto": "stage reason rows rival pace",
    "pcg_setup": "t scaled scales",
    r"refinement\.(gram|qr)\.\w+": "t gradient residuals correction steps improving",
    r"graded\.[01]": "matrix projected",
    "projection": "gradient",
    "pcg": "t sample_ratio gradient residuals rounded direction stride steepest shortfalls",
    r"range\.[UV]": "low high sample_ratio scales",
    r"sizes\.\d+": "norms",
    "turned": "components",
    # Conjugate gradients without k × k matrices.
    r"probe\.\w+|cg\.U(_scaled)?|cg\.\w+\.steps": "x residual direction initial step_lengths cg_betas",
    "trial": "failed",
    r"cg\.columns": "shift weight sums squares done moves",
    r"cg\.earlier": "x scales on_u",
    r"cg\.search\.stage": "name most_steps settled dependent",
    r"cg\.search\.position": "beta left low high steps drift stops",
    r"cg\.search\.round": "residuals least",
    r"cg\.search\.best|cg\.fitted\.\d+": "beta converged error residuals",
    r"cg\.scores(\.\d+)?": "errors shared first",
    r"cg\.path\.start": "residuals history high",
    r"cg\.path\.shifted": "images directions last shares changes",
    # A fit.
    r"fit\.scores(\.\d+)?": "errors folds unsure first",
    r"fit\.dealt": "",
    r"fit\.errors": "values done",
    # A logistic fit. The number of a fold's search counts the folds of one ridge, and then those of the next.
    r"logistic\.centre": "shift steps sizes",
    r"logistic\.coordinates": "constant to_x to_t tilts",
    r"logistic\.scores": "losses",
    r"logistic\.(all|fold\d+)_hessian": "shape root excess beta_gain longest logit_gain sampled",
    r"logistic\.(all|fold\d+)_search": (
        "ridge held_out point on_sample end passes scores x_gradient products residuals gradient loss sizes "
        "direction length steps changes shape growth moved drift decrement record idle most_curvature"
    ),
    # Factoring X.
    r"svd\.route": "by_qr",
    r"svd\.moments": "means spreads sizes rounding",
    r"svd\.lanczos": "basis projected locked locked_errors used reach milestone milestone_step",
    r"svd\.(left|result)": "values vectors truncation rounding following",
    # Kaczmarz steps. The number is the side: 0 for U, and 1 for V.
    r"kaczmarz\.course": "tol strictness least_rounds last_shortfall pause ignored_stalls",
    r"kaczmarz\.spectrum": "u_gain v_gain timescales sample_ratio",
    r"kaczmarz\.rebalancing": "u v uncorrelated",
    r"kaczmarz\.transform\.(U|V|UV|columns)": "matrix triangular sizes direction",
    r"kaczmarz\.pace": "rounds errors rested taken residual next_record window log_sum previous_mean contraction",
    r"kaczmarz\.checked": "t gradient residuals",
    r"kaczmarz\.\d": "x gamma seen group",
    r"kaczmarz\.\d\.position": "block offset",
    r"kaczmarz\.\d\.residual": "z pending coefficients",
}


@lru_cache(256)
def require_declared(name: str, fields: tuple[str, ...]) -> None:
    """Keep a change to a class from changing the format unnoticed."""
    known = "|".join(entry for pattern, entry in _SCHEMA.items() if re.fullmatch(pattern, name))
    if unknown := [field for field in fields if not re.fullmatch(known.replace(" ", "|"), field)]:
        raise KeyError(f"The checkpoint schema lacks {unknown} in the section {name}.")
