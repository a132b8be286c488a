"""Reading formats 1 to 3, which held named sections. Work on a route that is gone goes on from its sums."""

import re
from typing import Any, TypeAlias

import numpy as np

_Sections: TypeAlias = dict[str, dict[str, Any]]

#: Where each section of format 3 goes in the state, parents first. Any other is dropped.
_PLACES = {
    "result|auto|levelled": r"\g<0>",
    "row space": "row_space",
    "origin": "factoring",
    "factor|projection|pcg_setup|pcg": r"factoring/\g<0>",
    "reduction.route": "reduction",
    "reduction.fold.split": "reduction/split",
    r"reduction.fold.(\w+)\.(\d+)": r"reduction/sums/\1/\2",
    r"refinement.(\w+\.\w+)": r"refinements/\1",
    r"graded.(\d)": r"graded/\1",
    "range.([UV])": r"probing/ranges/\1",
    r"sizes.(\d+)": r"probing/column_norms/\1",
    r"probe.(\d+|V)(_scaled)?": r"probing/under_way/\1",
    "cg.columns": "cg/columns",
    "cg.U(_scaled)?": "cg/on_u",
    "cg.search.(stage|position|best)": r"cg/search/\1",
    "cg.search.round": "cg/search/position/round",
    "cg.search.steps": "cg/search/position/round/krylov",
    "fit.scores": "least_squares/summary/scores/0",
    "cg.scores": "least_squares/cg/scores/0",
    "cg.path.start": "least_squares/cg/scores/0/path",
    "cg.path.steps": "least_squares/cg/scores/0/path/krylov",
    "cg.path.shifted": "least_squares/cg/scores/0/path/shifted",
    "fit.errors": "least_squares/summary/errors",
    r"cg.fitted.(\d+)": r"least_squares/cg/fitted/\1",
    "logistic.(centre|scores)": "newton",
    "logistic.coordinates": "newton/coordinates",
    "logistic.all_(search|hessian)": r"newton/whole/\1",
    r"logistic.fold(\d+)_(search|hessian)": r"newton/folds/\1/\2",
    "svd.route": "",
    "svd.(moments|lanczos|left|result)": r"\1",
    "kaczmarz.course": "kaczmarz/goal",
    "kaczmarz.pace": "kaczmarz/pace",
    "kaczmarz.checked": "factoring/last_check",
    "kaczmarz.spectrum": "kaczmarz/rebalancing/spectrum",
    "kaczmarz.rebalancing": "kaczmarz/rebalancing/choice",
    r"kaczmarz.transform.(\w+)": r"kaczmarz/rebalancing/transforms/\1",
    r"kaczmarz.(\d)": r"kaczmarz/sides/\1/iterates",
    r"kaczmarz.(\d).(position|residual)": r"kaczmarz/sides/\1/\2",
}


def migrate(values: dict[str, Any], version: int) -> dict[str, Any]:
    """The tree of today's format, from the ``values`` of a file in format ``version``."""
    if version >= 4:
        return values
    if version < 2:
        values = _with_fields_renamed(values, {"share": "sample_ratio", "reprieves": "ignored_stalls"})
        # Its probes did not scale the columns.
        _drop(values, "probe")
    if version < 3:
        values = _with_fields_renamed(values, {"lengths": "step_lengths", "memories": "cg_betas"})
        values = {re.sub(r"^fit\.(route|fold)", r"reduction.\1", name): each for name, each in values.items()}
        _share_the_reduction(values)
        _drop_routes(values)
        _restart_on_the_product(values)
    _drop_outdated(values)
    return _as_tree(values)


def _as_tree(sections: _Sections) -> dict[str, Any]:
    state: dict[str, Any] = {}
    if "X" not in sections["identity"]:
        begun = sections.keys() & {"auto", "reduction.route", "turned"}
        state["cg_ruled_out"] = bool(begun or sections.get("trial", {}).get("failed"))
        if state["cg_ruled_out"] or "trial" not in sections:
            state["in_row_space"] = "turned" in sections
    for pattern, place in _PLACES.items():
        for found in filter(None, (re.fullmatch(pattern, name) for name in sorted(sections))):
            value, node = _contents(found[0], sections[found[0]]), state
            keys = [key for key in found.expand(place).split("/") if key]
            if not isinstance(value, dict):
                value = {keys.pop(): value}
            for key in keys:
                node = node.setdefault(key, {})
            node.update(value)
    passes = {
        name.removeprefix("pass."): {
            "key": each["key"] + (each.get("parameters") or ""),
            "row": each["row"],
            "sums": _sums(each),
        }
        for name, each in sections.items()
        if name.startswith("pass.")
    }
    return {"identity": sections["identity"], "tally": sections["tally"], "passes": passes, "state": state}


def _contents(name: str, section: dict[str, Any]) -> Any:
    """What stands for ``section`` in the state. One that only wrapped arrays becomes those arrays."""
    if name == "projection" or name.startswith("sizes"):
        return next(iter(section.values()))
    if name.startswith("graded"):
        return section["matrix"], section["projected"]
    if name.startswith(("cg.search.best", "cg.fitted")):
        beta, error = section.pop("beta"), section["error"]
        verdict = {"converged": False, "at_floor": True, "floor": error, "shortfall": 1.0, "hopeless": False}
        return {"beta": beta, "verdict": verdict | section}
    return _sums(section) or section


def _sums(section: dict[str, Any]) -> list[Any]:
    return [section[f"sum{index}"] for index in range(len(section)) if f"sum{index}" in section]


def _drop(sections: _Sections, *prefixes: str) -> None:
    for name in [name for name in sections if name.startswith(prefixes)]:
        del sections[name]


def _drop_outdated(sections: _Sections) -> None:
    """What format 3 held for folds, grids and timings that this release does not use."""
    identity = sections["identity"]
    if identity.get("--method") == "fit":
        _drop(sections, "auto", "result", "kaczmarz")
    if identity.get("--ridge") == "auto":
        # The grid was another, and so may be the ridge that it chose.
        _drop(sections, "fit.", "cg.scores", "cg.path", "cg.search", "cg.fitted")
        _drop(sections, "logistic.scores", "logistic.fold", "logistic.all", "logistic.coordinates")
    if not identity.get("--folds") and len(sections.get("cg.columns", {}).get("weight", ())) > 1:
        # Conjugate gradients made these folds for themselves, and may now deal the rows otherwise.
        _drop(sections, "pass", "cg")
    stage = sections.get("cg.search.stage", {})
    stage.pop("most_steps", None)
    if stage.get("name") == "unscaled":
        # It had probes of its own, and kept nothing of what the earlier ones showed.
        _drop(sections, "cg.search")
    if "cg.search.steps" not in sections:
        _drop(sections, "cg.search.round")
    sections.get("logistic.centre", {}).pop("steps", None)
    if choice := sections.get("auto"):
        sections["auto"] = {field: choice[field] for field in ("stage", "reason", "rows")}


def _with_fields_renamed(sections: _Sections, names: dict[str, str]) -> _Sections:
    return {
        name: {names.get(field, field): value for field, value in each.items()}
        for name, each in sections.items()
    }


def _share_the_reduction(sections: _Sections) -> None:
    """Format 2 had one reduction for a solve and another for a fit."""
    identity, origin = sections["identity"], sections.get("origin", {})
    if identity.get("--method") == "fit" and not identity.get("--folds"):
        for name in [name for name in sections if name.startswith("pass.fold0.")]:
            sections[name.replace("fold0", "U")] = sections.pop(name)
    by_qr = origin.pop("split_failed", False) or "pass.U.Triangularize" in sections
    gram = sections.pop("split", None)
    if identity.get("--method") != "fit" and (by_qr or gram) and origin.get("rows") != 0:
        sections["reduction.route"] = {"shift": None, "target_shift": None, "by_qr": by_qr}
        if gram:
            sums = (gram[field] for field in ("gram", "products", "energy", "live"))
            sections["reduction.fold.Gram.0"] = {f"sum{index}": part for index, part in enumerate(sums)}
    if origin.get("stored"):
        # That factor lacked Q*y, which the section "projection" now gives it.
        del sections["factor"], sections["origin"]


def _restart_on_the_product(sections: _Sections) -> None:
    """Format 2 took other conjugate gradient steps on UV. With a ridge, today's start from an iterate that is β."""
    if not sections["identity"].get("V"):
        for name in "cg.U", "cg.U_scaled":
            sections.pop(name, None)
    if (steps := sections.get("cg.UV")) and sections["identity"]["--ridge"] not in (0, [0]):
        beta = np.asfortranarray(steps["x"])
        sections["cg.search.stage"] = {"name": "ridge"}
        sections["cg.search.position"] = {"beta": beta, "left": np.full(beta.shape[1], np.inf)}


def _drop_routes(sections: _Sections) -> None:
    if choice := sections.get("auto"):
        choice["rows"] = (choice.pop("order", None) or [0])[0]
        if choice["stage"] == "rek":
            choice["stage"] = "cg"
            _drop(sections, "kaczmarz")
    within = sections.pop("within", None)
    if course := sections.pop("course", None):
        start = (within or course)["t"]
        sections["pcg_setup"] = {"t": start, "scaled": course["scaled"], "scales": course.get("scales")}
    # Their gradients had fewer digits than the bound now counts on. The factor is kept, so they are soon made good.
    _drop(sections, "refinement", "pass.U.PreciseGradient")
