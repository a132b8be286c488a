"""Warnings for factors and raw rows that fit a model's shapes, but may not be what it was fitted on."""

import numpy as np

from fkaczmarz.arrays import Array, norms, ratio
from fkaczmarz.regression.design.record import Design, sampled_moments
from fkaczmarz.storage.base import Store

#: Saving V in single precision, or as text with six digits, changes its product with β by less than this share.
_ROUNDING = 1e-4
#: Means up to this share of the spread come from centring, and not from chance, below 10⁸ rows.
_EXACTLY_CENTRED = 1e-5
#: Some rows of centred factors, or weighted ones, have means of a few standard errors. Within these bounds, as
#: shares of the spread, that passes for centred.
_STANDARD_ERRORS, _ROUGHLY_CENTRED = 4.0, (0.1, 0.5)
#: Fewer rows say too little about their means.
_ENOUGH_ROWS = 30
#: Rows are unlike U's if half of their columns lie more than this many of its standard deviations from its means.
_UNLIKE = 3.0


def doubt_right_factor(design: Design, right: Store, product: Array, has_v: bool, has_s: bool) -> str:
    """A warning or '', for the factor ``right``, which is diag(s)·V, and its ``product`` with β (k × r)."""
    if not design.factored:
        given, matrix = ("V", "UV") if has_v else ("`s`", "U·diag(s)")
        return (
            f"The model was fitted without {given}, so {matrix} is taken as rows of the matrix that it was "
            f"fitted on. If U already holds such rows, leave out {given}."
        )
    known, sizes = design.u_coefficients, design.u_coefficient_sizes
    if known is None or sizes is None:
        return ""
    if known.shape == product.shape:
        allowed = _ROUNDING * np.fmax(sizes, np.abs(known))
        if not (np.abs(product - known) > allowed).any():
            return ""
    if design.had_s and not has_s:
        return "The model was fitted with `s`, and none is given. Pass it, unless it is already in U."
    if has_s and not design.had_s:
        return "The model was fitted without `s`. Leave it out, unless this U was divided by it."
    if design.had_v and not has_v:
        return "The model was fitted with a V, and none is given. Pass it with the factor U."
    what = right.titled("V") + " or `s`" * has_s if has_v else "`s`"
    return (
        f"{what} differs from the one that the model was fitted with. Pass that one, unless U comes from another "
        "factorization of the same features."
    )


def doubt_raw_rows(design: Design, x: Store, names: list[str] | None, rows: int, has_means: bool) -> str:
    """A warning or '', for ``x`` as raw rows of X, with a model of ``rows`` rows and the features ``names``."""
    if not design.factored or design.u_coefficients is None:
        return ""
    if x.shape[1] == len(design.u_coefficients) and _may_be_u(design, x, names):
        forgotten = " and ".join(["V"] * design.had_v + ["`s`"] * design.had_s)
        return (
            f"The model was fitted with {forgotten}, and none is given, so {x.titled('U')} is taken as raw rows "
            f"of X. It also has the shape of the factor U. If it is that, pass {forgotten}."
        )
    if not has_means and _lacks_means(design, x, rows):
        return (
            f"The model was fitted on centred factors without `x_mean`, so {x.titled('U')} is taken as rows of X "
            "from which the means were already taken. For raw rows, fit again with `x_mean`, or pass their "
            "factors U and V."
        )
    return ""


def _may_be_u(design: Design, x: Store, names: list[str] | None) -> bool:
    """Whether neither its names nor its values rule out that ``x`` holds rows of U."""
    own = set(x.column_names() or ())
    as_u, as_x = own == set(design.u_names or ()), own in (set(names or ()), set(design.v_names or ()))
    if own and as_u != as_x:
        return as_u
    found = sampled_moments(x)
    if found is None or design.u_mean is None or design.u_spread is None:
        return True
    distances = ratio(np.hypot(np.abs(found.mean - design.u_mean), found.spread), design.u_spread)
    return bool(np.count_nonzero(distances > _UNLIKE) <= len(distances) / 2)


def _lacks_means(design: Design, x: Store, rows: int) -> bool:
    """Whether U was centred and ``x`` is not. Where ``x`` cannot tell, only a U that was centred exactly counts."""
    if design.u_mean is None or design.u_spread is None:
        return False
    offset = _offset(design.u_mean, design.u_spread)
    if offset > np.clip(_STANDARD_ERRORS / max(rows, 1) ** 0.5, *_ROUGHLY_CENTRED):
        return False
    found = sampled_moments(x)
    if found is None or found.rows < _ENOUGH_ROWS:
        return offset <= _EXACTLY_CENTRED
    return bool(_offset(found.mean, found.spread) > offset + _STANDARD_ERRORS / found.rows**0.5)


def _offset(mean: Array, spread: Array) -> float:
    """The length of the means, as a share of that of the standard deviations."""
    return float(ratio(norms(mean[:, None]), norms(spread[:, None]))[0])
