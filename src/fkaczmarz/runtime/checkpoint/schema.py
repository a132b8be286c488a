"""What a checkpoint holds: every section with its fields, and the way up from earlier formats.

These are part of the format too: the keys of ``identity`` (problem/identity.py), the stages of ``auto``,
the names of ``Pause``'s members, and the ``label`` of each pass. To rename or remove any of it, or to change
its meaning, add a step to ``migrate``. A new section, or a new field with a default, needs only its line here.
"""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

FORMAT_VERSION = 2

#: Sections of named values, each an array, a store, or something that JSON can hold.
Sections: TypeAlias = dict[str, dict[str, Any]]

#: Patterns of section names, and of the fields of each.
_SCHEMA = {
    "tally": "iterations bytes_read seconds history",
    r"pass\.\w+\.\w+": r"key parameters row sum\d+",
    "result": "beta error residual",
    # The factorization.
    "row space": "matrix basis noise",
    "origin": "rows stored gram_failed split_failed",
    "split": "gram products energy live",
    "factor|levelled": "triangle projected leftover condition sample_ratio",
    # The methods.
    "auto": "stage reason order rival pace",
    "course": "t goal ahead scaled scales",
    "within": "t points gradients energies origin moves done end",
    r"refinement\.(gram|qr)": "t gradient residuals correction steps improving",
    r"graded\.[01]": "matrix projected",
    "projection": "gradient",
    "pcg": "t sample_ratio gradient residuals rounded direction stride steepest shortfalls",
    r"range\.[UV]": "low high sample_ratio scales",
    r"sizes\.\d+": "norms",
    r"(probe|cg)\.\w+": "x residual direction initial lengths memories",
    # A fit.
    r"fit\.route": "shift target_shift by_qr recentred",
    r"fit\.fold\.\w+\.\d+": r"sum\d+",
    r"fit\.fold\.split": "dependent combinations x condition",
    r"fit\.scores": "errors folds",
    r"fit\.errors": "values done",
    r"fit\.centre": "shift target_shift means",
    r"logistic\.\w+": r"\w+",
    # Factoring X.
    r"svd\.\w+": r"\w+",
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
_RENAMED_SINCE_1 = {"share": "sample_ratio", "reprieves": "ignored_stalls"}


def require_declared(name: str, fields: Iterable[str]) -> None:
    """Keep a change to a class from changing the format unnoticed."""
    known = "|".join(entry for pattern, entry in _SCHEMA.items() if re.fullmatch(pattern, name))
    if unknown := [field for field in fields if not re.fullmatch(known.replace(" ", "|"), field)]:
        raise KeyError(f"The checkpoint schema lacks {unknown} in the section {name}.")


def migrate(sections: Sections, version: int) -> Sections:
    """Bring the sections of a file in format ``version`` up to date."""
    if version < 2:
        sections = {
            name: {_RENAMED_SINCE_1.get(field, field): value for field, value in fields.items()}
            for name, fields in sections.items()
        }
    return sections
