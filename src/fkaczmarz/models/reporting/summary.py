"""A model's report as text for a terminal, and as HTML for a notebook."""

from collections.abc import Mapping
from typing import Any

from fkaczmarz.solution import html_table, printable

#: A summary describes this many columns of y one by one, and gives the spread of the scores if there are more.
TARGETS = 5
#: It counts the rows of this many classes.
_CLASSES = 12
_OF_EACH_TARGET = ("intercept", "intercept_error", "r2", "rmse", "ridge", "cv_r2", "largest", "l1", "kept")
#: The lists of coefficients that only some reports have.
_NAMED_LISTS = ("covariates", "terms")


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def as_text(report: dict[str, Any], before: Mapping[str, object], after: Mapping[str, object]) -> Text:
    """The first table lies between the rows ``before`` and ``after``."""
    parts, count = [_table({**before, **_overview(report, TARGETS), **after})], _count(report)
    if not _has_scores(report):
        return Text(parts[0])
    if count is None:
        return Text(f"{parts[0]}\n\n{_list_largest(report)}")
    if "classes" in report:
        return Text("\n\n".join([*parts, *_each_class(report)]))
    for side in range(min(count, TARGETS)):
        own = report | {
            name: report[name] and report[name][side]
            for name in (*_OF_EACH_TARGET, *_NAMED_LISTS)
            if name in report
        }
        own["cv_errors"] = report["cv_errors"] and [row[side] for row in report["cv_errors"]]
        parts += [_table({"y": _target(report, side), **_scores(own)}), _list_largest(own)]
    if count > TARGETS:
        parts.append(f"{count - TARGETS} more columns of y are in the report, which --json prints.")
    return Text("\n\n".join(parts))


def as_html(report: dict[str, Any]) -> str:
    """The first table and the warnings, and for one column of y the largest coefficients."""
    tables = [
        html_table(
            "Model", [*_overview(report, 0).items(), *(("warning", each) for each in report["warnings"])]
        )
    ]
    if _has_scores(report) and _count(report) is None:
        for title, rows in _lists(report):
            tables.append(html_table(title, [(name, estimate + error) for name, estimate, error in rows]))
    return "".join(tables)


def _count(report: dict[str, Any]) -> int | None:
    """How many columns β has, or None for a vector."""
    return len(report["intercept"]) if isinstance(report["intercept"], list) else None


def _each_class(report: dict[str, Any]) -> list[str]:
    """The intercept and the largest coefficients of the first few of many classes."""
    parts = []
    for side, label in enumerate(report["classes"][:TARGETS]):
        own = report | {
            name: report[name][side] for name in ("intercept", "largest", *_NAMED_LISTS) if name in report
        }
        parts += [_table({"class": printable(str(label)), "intercept": _intercept(own)}), _list_largest(own)]
    more = len(report["classes"]) - TARGETS
    return parts + [f"{more} more classes are in the report, which --json prints."] * (more > 0)


def _has_scores(report: dict[str, Any]) -> bool:
    return bool(report["status"] != "not_converged" or report.get("beta_finished"))


def _overview(report: dict[str, Any], listed: int) -> dict[str, object]:
    """With the scores of a vector y, or their spread if y has more than ``listed`` columns."""
    if not _has_scores(report):
        return {"status": report["status"]}
    error = f"relative error about {_number(report['error_estimate'], 1)}"
    stopped = (
        "β is finished, and its standard errors are not; " if report["status"] == "not_converged" else ""
    )
    missing = f", of which {report['dropped_columns']} missing" if report["dropped_columns"] else ""
    rows: dict[str, object] = {
        "status": f"{report['status']} ({stopped}{error})",
        "rows": f"{report['rows']} used, {report['dropped_rows']} dropped",
        "columns": f"{report['columns']}{missing}",
        "rank": "not found" if report["rank"] is None else report["rank"],
    }
    if "l1" in report:
        del rows["rank"]
    if absorbed := report.get("absorbed"):
        rows["absorbed"] = ", ".join(
            f"{printable(name)} ({count} levels)" for name, count in absorbed.items()
        )
    if report.get("groups"):
        rows["groups"] = report["groups"]
    if count := report["undetermined"]:
        names = list(map(printable, report["first_undetermined"]))
        more = f" and {count - len(names)} more" if count > len(names) else ""
        rows["not determined"] = (
            f"{', '.join(names)}{more}: others can stand in for them, so they get no t or p"
        )
    if report["family"] != "linear":
        if report["rank"] is None:
            # With a ridge it was not sought, which "not found" would show as a failure.
            del rows["rank"]
        return rows | (_class_scores(report) if "classes" in report else _deviance_scores(report))
    if (count := _count(report)) is None:
        return rows | _scores(report)
    if count > listed:
        rows["targets"] = count
        rows |= {
            title: _spread(report, name)
            for title, name in (("R²", "r2"), ("cross-validated R²", "cv_r2"))
            if report[name]
        }
    return rows


def _spread(report: dict[str, Any], name: str) -> str:
    from statistics import median

    ranked = sorted((value, side) for side, value in enumerate(report[name]) if value is not None)
    if not ranked:
        return "unknown"
    worst, best = (f"{_number(value)} ({_target(report, side)})" for value, side in (ranked[0], ranked[-1]))
    return f"median {_number(median(value for value, _ in ranked))}, best {best}, worst {worst}"


def _target(report: dict[str, Any], side: int) -> str:
    return printable(report["target_names"][side]) if report["target_names"] else f"column {side}"


def _scores(report: dict[str, Any]) -> dict[str, object]:
    """For one column of y."""
    about = "" if report["fit_intercept"] or "absorbed" in report else " (about 0, as there is no intercept)"
    rows: dict[str, object] = {"R²": _number(report["r2"]) + about, "RMSE": _number(report["rmse"])}
    if errors := [error for error in report["cv_errors"] or () if error is not None]:
        method = _method(report)
        rows["cross-validated"] = (
            f"R² {_number(report['cv_r2'])}, RMSE {_number(min(errors) ** 0.5)} ({method})"
        )
    if "l1" in report:
        bound = ", none below 0" if report["nonnegative"] else ""
        rows |= {
            "kept": f"{report['kept']} of {report['columns']} features{bound}",
            "l1": _ridge(report, "l1"),
        }
    return rows | {"ridge": _ridge(report), "intercept": _intercept(report)}


def _class_scores(report: dict[str, Any]) -> dict[str, object]:
    labels = [printable(str(label)) for label in report["classes"]]
    counted = [f"{label} ({count})" for label, count in zip(labels, report["class_counts"], strict=True)]
    more = f" and {len(labels) - _CLASSES} more" if len(labels) > _CLASSES else ""
    rows: dict[str, object] = {
        "classes": ", ".join(counted[:_CLASSES]) + more,
        "log loss": _number(report["log_loss"]),
        "accuracy": _number(report["accuracy"]),
    }
    if errors := [error for error in report["cv_errors"] or () if error is not None]:
        auc = "" if report["cv_auc"] is None else f", AUC {_number(report['cv_auc'])}"
        rows["cross-validated"] = f"log loss {_number(min(errors))}{auc} ({_method(report)})"
    rows["ridge"] = _ridge(report)
    if len(labels) == 2:
        rows |= {"log odds": f"of {labels[1]} against {labels[0]}", "intercept": _intercept(report)}
    return rows


def _deviance_scores(report: dict[str, Any]) -> dict[str, object]:
    rows: dict[str, object] = {
        "family": report["family"],
        "deviance": _number(report["deviance"]),
        "D²": _number(report["d2"]),
    }
    if errors := [error for error in report["cv_errors"] or () if error is not None]:
        rows["cross-validated"] = f"deviance {_number(min(errors))} ({_method(report)})"
    return rows | {"ridge": _ridge(report), "intercept": _intercept(report)}


def _method(report: dict[str, Any]) -> str:
    """How the model was cross-validated."""
    if report["folds"]:
        return f"{report['folds']} {report['cv_method'] or 'folds'}"
    return str(report["cv_method"] or "generalized")


def _ridge(report: dict[str, Any], penalty: str = "ridge") -> str:
    tried = report[f"{penalty}s"]
    choice = (
        f" (the best of {len(tried)}, from {min(tried):.3g} to {max(tried):.3g})" if len(tried) > 1 else ""
    )
    return _number(report[penalty]) + choice


def _intercept(report: dict[str, Any]) -> str:
    if not (report["fit_intercept"] or report["intercept"]):
        return "absorbed" if "absorbed" in report else "none"
    return _number(report["intercept"], 6) + (
        f" ± {_number(report['intercept_error'], 3)}" if report["errors"] else ""
    )


def _lists(report: dict[str, Any]) -> list[tuple[str, list[tuple[str, str, str]]]]:
    """The title and the rows of each list of coefficients: the covariates, and the named terms or else the largest."""
    whole = "terms" in report or len(report["largest"]) == report["columns"]
    lists = {
        "covariates": report.get("covariates"),
        "coefficients" if whole else "largest coefficients": report.get("terms", report["largest"]),
    }
    if "l1" in report and not whole:
        lists["largest coefficients"] = [entry for entry in report["largest"] if entry["estimate"]]
    errors = f" ± {report['errors']} standard errors" if report["errors"] else ""
    return [(title + errors, list(map(_row, entries))) for title, entries in lists.items() if entries]


def _row(entry: dict[str, Any]) -> tuple[str, str, str]:
    """The name, the estimate and any error, or for the many levels of a category their range."""
    name = printable(entry["name"])
    if "levels" in entry:
        return name, _number(entry["least"]), f" to {_number(entry['most'])} ({entry['levels']} columns)"
    error = f" ± {_number(entry['standard_error'], 3)}" if "standard_error" in entry else ""
    return name, _number(entry["estimate"]), error


def _list_largest(report: dict[str, Any]) -> str:
    parts = []
    for title, rows in _lists(report):
        left, right = (max(len(row[place]) for row in rows) for place in (0, 1))
        lines = [f"  {name:<{left}}  {estimate:>{right}}{error}" for name, estimate, error in rows]
        parts.append("\n".join([title, *lines]))
    return "\n\n".join(parts)


def _table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in rows.items())


def _number(value: Any, digits: int = 4) -> str:
    if isinstance(value, dict):
        value = None if None in value.values() else complex(value["real"], value["imag"])
    return "unknown" if value is None else f"{value:.{digits}g}"
