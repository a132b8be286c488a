"""Reading checkpoints of earlier formats. Work on a route that is gone goes on from its sums or its iterate."""

import re

from fkaczmarz.runtime.checkpoint.schema import Sections


def migrate(sections: Sections, version: int) -> Sections:
    """Bring the sections of a file in format ``version`` up to date."""
    if version < 2:
        sections = _with_fields_renamed(sections, {"share": "sample_ratio", "reprieves": "ignored_stalls"})
    if version < 3:
        sections = _with_fields_renamed(sections, {"lengths": "step_lengths", "memories": "cg_betas"})
        sections = {
            re.sub(r"^fit\.(route|fold)", r"reduction.\1", name): each for name, each in sections.items()
        }
        _share_the_reduction(sections)
        _drop_routes(sections)
        _keep_the_iterate(sections)
    for timed in "rival", "pace":
        sections.get("auto", {}).pop(timed, None)
    return sections


def _with_fields_renamed(sections: Sections, names: dict[str, str]) -> Sections:
    return {
        name: {names.get(field, field): value for field, value in each.items()}
        for name, each in sections.items()
    }


def _share_the_reduction(sections: Sections) -> None:
    """Format 2 had one reduction for a solve and another for a fit."""
    identity, origin = sections.get("identity", {}), sections.get("origin", {})
    if identity.get("--method") == "fit" and not identity.get("--folds"):
        for name in [name for name in sections if name.startswith("pass.fold0.")]:
            sections[name.replace("fold0", "U")] = sections.pop(name)
    by_qr = origin.pop("split_failed", False) or "pass.U.Triangularize" in sections
    if gram := sections.pop("split", None):
        sums = (gram[field] for field in ("gram", "products", "energy", "live"))
        sections["reduction.fold.Gram.0"] = {f"sum{index}": part for index, part in enumerate(sums)}
    if identity.get("--method") != "fit" and (by_qr or gram) and origin.get("rows") != 0:
        sections["reduction.route"] = {"shift": None, "target_shift": None, "by_qr": by_qr}
    if origin.get("stored"):
        # That factor lacked Q*y, which the section "projection" now gives it.
        del sections["factor"], sections["origin"]


def _keep_the_iterate(sections: Sections) -> None:
    """Conjugate gradients on the product start afresh from where they were. Those on U go on, if there is a V."""
    sections.pop("fit.centre", None)
    on_u = () if sections.get("identity", {}).get("V") else ("cg.U", "cg.U_scaled")
    for name in ("cg.UV", "cg.UV_scaled", *on_u):
        if steps := sections.pop(name, None):
            scales = sections["range.U"]["scales"] if name.endswith("scaled") else None
            sections["cg.earlier"] = {"x": steps["x"], "scales": scales, "on_u": name in on_u}


def _drop_routes(sections: Sections) -> None:
    if choice := sections.get("auto"):
        choice["rows"] = (choice.pop("order", None) or [0])[0]
        if choice["stage"] == "rek":
            choice["stage"] = "cg"
            for name in [name for name in sections if name.startswith("kaczmarz")]:
                del sections[name]
    within = sections.pop("within", None)
    if course := sections.pop("course", None):
        start = (within or course)["t"]
        sections["pcg_setup"] = {"t": start, "scaled": course["scaled"], "scales": course.get("scales")}
    # Their gradients had fewer digits than the bound now counts on. The factor is kept, so they are soon made good.
    for name in ("refinement.gram", "refinement.qr", "pass.U.PreciseGradient"):
        sections.pop(name, None)
