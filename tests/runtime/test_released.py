"""Checkpoints that a release wrote go on working. released.py has their problems."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import fkaczmarz as fk
from honesty_search.exact import Exact
from honesty_search.routes import taking
from problems import error
from regressions import fold_errors, operator
from released import FITS, SOLVES

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2"
#: Every section of format 2, as patterns.
SECTIONS = [
    *["identity", "tally", "result", "row space", "origin", "split", "factor", "levelled"],
    *[rf"pass\.\w+\.{label}" for label in ("Gradient", "Gram", "Triangularize", "Spread")],
    *["auto", "course", "within", "refinement.gram", "refinement.qr", "graded.0", "graded.1", "projection"],
    *["pcg", "range.U", "range.V", r"sizes\.\d+", r"probe\.\w+", r"cg\.\w+"],
    *[f"fit.{name}" for name in ("route", "fold.split", "scores", "errors", "centre")],
    *[rf"fit\.fold\.{label}\.\d+" for label in ("Gram", "Triangularize", "Remainders")],
    *[f"kaczmarz.{name}" for name in ("course", "spectrum", "rebalancing", "pace", "checked")],
    *[f"kaczmarz.transform.{name}" for name in ("U", "V", "UV", "columns")],
    *[f"kaczmarz.{side}{part}" for side in "01" for part in ("", ".position", ".residual")],
]
#: The stage "passes" always ended before the next chance to save.
STAGES = {"start", "rk", "rek", "cg", "pcg", "single", "direct"}


def header(name):
    return json.loads((FOLDER / f"{name}.checkpoint").read_bytes().split(b"\n")[1])


def resume(command, name, case, folder):
    """The result of going on from the fixture, which must cost no more than starting again would."""
    shutil.copy(FOLDER / f"{name}.checkpoint", folder / "state")
    with taking(case.route):
        found, fresh = case.run(command, folder, checkpoint=folder / "state"), case.run(command, folder)
    assert (found.status, found.resumed) == ("converged", True)
    done = header(name)["values"]["tally"]["bytes_read"] / case.inputs()[0].nbytes
    # These stages were chosen for a machine with other rates, on which passes are cheap.
    if case.stage not in ("pcg", "single"):
        assert found.passes <= fresh.passes + done + 1e-9
    return found


def test_the_fixtures_hold_every_released_section_and_stage():
    headers = [header(name) for name in SOLVES | FITS]
    assert {each["version"] for each in headers} == {2}
    held = {name for each in headers for name in each["values"]}
    assert [pattern for pattern in SECTIONS if not any(re.fullmatch(pattern, name) for name in held)] == []
    assert {each["values"]["auto"]["stage"] for each in headers if "auto" in each["values"]} == STAGES


@pytest.mark.parametrize("name", SOLVES)
def test_a_released_solve_resumes(name, tmp_path):
    case = SOLVES[name]
    solution, (u, v, y, weights) = resume(fk.solve, name, case, tmp_path), case.inputs()
    roots = np.ones((len(u), 1)) if weights is None else np.sqrt(weights)[:, None]
    sides = (roots * y.reshape(len(y), -1)).T
    truth = np.column_stack([Exact(roots * u, v, side, case.options.get("ridge", 0)).beta for side in sides])
    assert error(solution.beta.reshape(truth.shape), truth) < 10 * case.options.get("tol", 1e-8)


@pytest.mark.parametrize("name", FITS)
def test_a_released_fit_resumes(name, tmp_path):
    case = FITS[name]
    model, (u, v, y, weights) = resume(fk.fit, name, case, tmp_path), case.inputs()
    x, y, intercept = u if v is None else u @ v, y.reshape(len(y), -1), case.options.get("intercept", True)
    ridges = np.atleast_1d(case.options.get("ridge", 0.0))
    chosen = np.repeat(ridges[0], y.shape[1])
    if model.folds:
        scores = fold_errors(x, y, ridges, model.folds, weights, intercept)
        assert model.cv_errors.reshape(scores.shape) == pytest.approx(scores, rel=1e-8)
        chosen = ridges[scores.argmin(axis=0)]
    assert np.array_equal(np.ravel(model.ridge), chosen)

    weights = np.ones(len(x)) if weights is None else weights
    for side, ridge in enumerate(chosen):
        linear = operator(x, ridge, weights, intercept)
        truth, design = linear @ y[:, side], np.column_stack([np.ones(len(x)), x])
        assert error(model.beta.reshape(x.shape[1], -1)[:, side], truth[1:]) < 1e-7
        assert np.ravel(model.intercept)[side] == pytest.approx(truth[0], rel=1e-6)
        if kind := case.options.get("errors"):
            residuals, used = y[:, side] - design @ truth, weights > 0
            spare = used.sum() - np.trace(linear @ design)
            noise = used.sum() * residuals[used] ** 2
            if kind == "classical":
                noise = weights @ residuals**2 / weights[used]
            errors = np.sqrt(linear[1:, used] ** 2 @ noise / spare)
            assert model.standard_errors.reshape(len(errors), -1)[:, side] == pytest.approx(errors, rel=1e-6)
