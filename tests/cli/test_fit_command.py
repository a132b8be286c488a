"""fk fit, and fk predict and fk info on its model, as processes."""

import json
import re
import resource

import numpy as np
import pytest

import fkaczmarz
from commands import SYSTEM, fk, save
from problems import error, system
from regressions import answer, factors


def test_from_a_table_to_a_score(tmp_path):
    u, _, y = factors(200)
    for name, rows in ("old", slice(100)), ("new", slice(100, 200)):
        table = np.column_stack([u, y])[rows]
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header="a,b,c,d,e,\x1b[2Jf,y", comments="")
    old, new = (["--u", f"{name}.csv::-y", "--y", f"{name}.csv::y", "--quiet"] for name in ("old", "new"))
    done = fk(tmp_path, "fit", *old, "--ridge=1e5,1e6", "--folds=4", "--errors=robust", "--plot=fit.png")
    for pattern in (
        r"rows +100 used, 0 dropped",
        r"cross-validated +R² .*\(4 folds\)",
        r"  \\x1b\[2Jf +\S+ ± ",
    ):
        assert re.search(pattern, done.stdout), done.stdout
    assert "--ridge auto" in done.stderr and (tmp_path / "fit.png").stat().st_size

    scores = json.loads(fk(tmp_path, "predict", "--model=model.h5", *new, "--json").stdout)
    intercept, beta = answer(u[:100], y[:100], 1e5)
    assert scores["rmse"] == pytest.approx(np.mean((y[100:] - intercept - u[100:] @ beta) ** 2) ** 0.5)

    report = json.loads(fk(tmp_path, "fit", *new, "--update=model.h5", "--ridge=0", "--json").stdout)
    assert report["intercept"] == pytest.approx(answer(u, y)[0]) and report["rows"] == 200
    assert re.search(r"format +model\n.*200 used", fk(tmp_path, "info", "model.h5").stdout, re.DOTALL)


def test_several_columns_of_y_and_a_limit(tmp_path):
    save(tmp_path, *factors(sides=7, complex=True))
    shown = fk(tmp_path, "fit", *SYSTEM, "--no-intercept").stdout
    assert shown.count("about 0") == 5 and "2 more columns of y" in shown
    assert "--max-time" in fk(tmp_path, "fit", *SYSTEM, "--max-time=1e-9", code=3).stderr


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1500, 300, 500), ["--ridge=auto", "--folds=3", "--errors=robust"]),
        ((2000, 400, 1500), ["--ridge=1"]),
    ],
    ids=["everything", "no room for k × k"],
)
def test_the_smallest_cap_works(shape, options, tmp_path):
    u, v, y = system(*shape, noise=0.5)
    save(tmp_path, u + 1, v, y)
    refusal = fk(tmp_path, "fit", *SYSTEM, *options, "--memory=60MB", code=2).stderr
    cap = int(re.search(r"would work is --memory (\d+)MB", refusal)[1])
    report = json.loads(fk(tmp_path, "fit", *SYSTEM, *options, f"--memory={cap}MB", "--json").stdout)
    assert report["peak_memory_bytes"] <= cap * 10**6 < 220 * 10**6 and report["status"] == "converged"
    centred = u - u.mean(axis=0)
    beta = v.T @ np.linalg.solve(
        centred.T @ centred @ (v @ v.T) + report["ridge"] * np.eye(len(v)), y @ centred
    )
    assert error(fkaczmarz.load_model(tmp_path / "model.h5").beta, beta) < 1e-7
    assert (report["cv_errors"] is None) == (len(options) == 1)
    if len(options) == 1:
        refusal = fk(tmp_path, "fit", *SYSTEM, "--errors=classical", f"--memory={cap}MB", code=2).stderr
        assert re.search(r"with --errors\. The smallest that would work is --memory \d+MB", refusal)


def test_a_full_disk_leaves_the_old_model(tmp_path):
    save(tmp_path, *factors())
    u, v, y = factors()
    fkaczmarz.fit(u[:50], v, y[:50], out=tmp_path / "model.h5")
    before = (tmp_path / "model.h5").read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)

    done = fk(tmp_path, "fit", *SYSTEM, "--update=model.h5", "--quiet", code=1, preexec_fn=limit)
    assert done.stderr.startswith("error: model.h5: File too large")
    assert (tmp_path / "model.h5").read_bytes() == before and len(list(tmp_path.iterdir())) == 4
