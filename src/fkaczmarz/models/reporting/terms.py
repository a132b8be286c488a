"""The named terms of a model for its report, in which a category of many levels is one entry."""

from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.design.terms.coding import Coding
from fkaczmarz.models.terms.record import TermRecord

#: A term with more dummies than this is folded, and of each source so many entries are listed.
_MOST_LEVELS, _MOST_ENTRIES = 6, 30


def describe(model: Any, record: TermRecord) -> dict[str, Any]:
    """The entries ``covariates``, ``terms`` and ``absorbed`` of the report on a ``Model``, where it has such."""
    report: dict[str, Any] = {}
    if model.covariate_names:
        report["covariates"] = _by_target(
            model.covariate_names, model.covariate_beta, model.covariate_errors, record.covariates
        )
    if record.u and len(record.u.terms) <= _MOST_ENTRIES:
        report["terms"] = _by_target(model.names, model.beta, model.standard_errors, record.u)
    if record.absorb:
        report["absorbed"] = {name: len(levels) for name, levels in record.absorb.levels.items()}
    return report


def _by_target(names: list[str], beta: Array, errors: Array | None, coding: Coding | None) -> list[Any]:
    if beta.ndim == 1:
        return _entries(names, beta, errors, coding)
    return [
        _entries(names, each, None if errors is None else errors[:, side], coding)
        for side, each in enumerate(beta.T)
    ]


def _entries(
    names: list[str], beta: Array, errors: Array | None, coding: Coding | None
) -> list[dict[str, Any]]:
    terms = (
        [(term.title, coding.width(term)) for term in coding.terms]
        if coding
        else [(name, 1) for name in names]
    )
    entries: list[dict[str, Any]] = []
    start = 0
    for title, width in terms[:_MOST_ENTRIES]:
        own = slice(start, start := start + width)
        if width > _MOST_LEVELS:
            values = np.abs(beta[own]) if beta.dtype.kind == "c" else beta[own]
            entries.append({"name": title, "levels": width, "least": values.min(), "most": values.max()})
            continue
        for index in range(own.start, own.stop):
            entries.append({"name": names[index], "estimate": beta[index]})
            if errors is not None:
                entries[-1]["standard_error"] = errors[index]
    if start < len(beta):
        values = np.abs(beta[start:]) if beta.dtype.kind == "c" else beta[start:]
        entries.append({"name": "others", "levels": len(values), "least": values.min(), "most": values.max()})
    return entries
