"""What a fit leaves for a person: its files when it is unfinished, its summary, its tables and its docstrings."""

import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fkaczmarz as fk
from commands import fk as command
from fkaczmarz.runtime.limits import Stop
from fkaczmarz_cli.main import commands
from regressions import answer, deny_summary, factors


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, code=0):
    done = CliRunner().invoke(commands, line.split(), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done.stdout


def test_a_fit_without_coefficients_writes_no_model(tmp_path):
    u, _, y = factors()
    np.save("u.npy", u), np.save("y.npy", y)
    with pytest.warns(fk.ConvergenceWarning, match="no coefficients yet, so model.h5 was not written"):
        shown = run("fit --u u.npy --y y.npy --max-time 1e-9 --coefficients c.csv", 3)
    assert "not written" in shown and len(list(tmp_path.iterdir())) == 2


def test_an_iterate_replaces_only_another_iterate(tmp_path, monkeypatch):
    sources = factors(k=30, n=40)
    fk.fit(*sources, out="good.h5")
    before = (tmp_path / "good.h5").read_bytes()
    deny_summary(monkeypatch)
    with pytest.warns(fk.ConvergenceWarning, match="good.h5 holds a finished model"):
        fk.fit(*sources, max_iter=2, out="good.h5")
    assert (tmp_path / "good.h5").read_bytes() == before
    for steps in 2, 3:
        with pytest.warns(fk.ConvergenceWarning):
            rough = fk.fit(*sources, max_iter=steps, out="rough.h5")
        assert rough.beta.any() and np.array_equal(fk.load_model("rough.h5").beta, rough.beta)


def test_a_finished_beta_is_saved_without_its_errors(monkeypatch):
    u, _, y = factors()
    fk.fit(u, -y, out="model.h5")

    def stopped(*_):
        raise Stop("The limit was reached.")

    monkeypatch.setattr("fkaczmarz.models.covariance.sandwich.Sandwich.robust", stopped)
    with pytest.warns(fk.ConvergenceWarning):
        fk.fit(u, y, errors="robust", out="model.h5", coefficients="c.csv")
    model = fk.load_model("model.h5")
    assert model.beta == pytest.approx(answer(u, y)[1]) == pd.read_csv("c.csv")["estimate"][1:].to_numpy()
    assert "β is finished" in model.summary() and "R²" in model.summary()


def test_many_targets_are_summed_up():
    u, _, y = factors(sides=40)
    y[:, 17], y[:, 23] = u[:, 0], np.random.default_rng(0).random(400)
    y[:, 23] -= u @ answer(u, y[:, 23])[1]
    np.save("u.npy", u), pd.DataFrame(y).add_prefix("gene").to_parquet("y.parquet")
    fitted, scored = (
        run("fit --u u.npy --y y.parquet"),
        run("predict --model model.h5 --u u.npy --y y.parquet"),
    )
    model = fk.load_model("model.h5")
    for shown in fitted, scored, model.summary(), run("info model.h5"):
        median = re.search(r"R² +median (\S+), best 1 \(gene17\), worst \S+ \(gene23\)", shown)[1]
        assert float(median) == pytest.approx(np.median(model.r2), rel=1e-3)
    assert (
        len(scored) < 400
        and len(json.loads(run("predict --model model.h5 --u u.npy --y y.parquet --json"))["r2"]) == 40
    )
    assert repr(model.summary()).split("\n\n")[1:] == fitted.rstrip().split("\n\n")[1:]


@pytest.mark.parametrize("sides", [None, 2])
def test_the_frame_of_coefficients_is_the_file(sides):
    model = fk.fit(*factors(sides=sides), errors="classical", coefficients="c.csv")
    index = ["target", "name"] if sides else "name"
    pd.testing.assert_frame_equal(model.coefficients(), pd.read_csv("c.csv", index_col=index))


def test_names_stay_text_in_a_notebook():
    u, _, y = factors()
    name = "<img src=x onerror=alert(1)> & $x$"
    table = pd.DataFrame(u, columns=[name, *"bcdef"]).assign(**{name + "!": [f"s{i}" for i in range(400)]})
    results = fk.fit(table, y), fk.solve(table, y)
    for result in results:
        page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
        assert {node.tag for node in page.iter()} == {"div", "table", "caption", "tr", "th", "td"}
        shown = "".join(page.itertext())
        assert name in shown and "converged" in shown


def test_the_command_line_says_each_thing_once(tmp_path):
    u, _, y = factors(100)
    table = pd.DataFrame(u, columns=list("abcdef")).assign(y=y, id=[f"s{i}" for i in range(100)], kind="x")
    table.loc[3, "b"] = -999
    table.to_csv("t.csv", index=False)
    gaps = "--na=-999", "--missing=drop"
    fitted = command(tmp_path, "fit", "--u=t.csv::-y,-kind", "--y=t.csv::y", *gaps)
    assert "warning:" not in fitted.stderr and "99 used, 1 dropped" in fitted.stdout
    assert fitted.stderr.count("'id'") == 1 == fitted.stderr.count("note:")
    done = command(tmp_path, "predict", "--model=model.h5", "--u=t.csv", "--out=p.csv", "--labels", *gaps)
    assert (
        "1 with a gap in U" in done.stdout and len(set(lines := done.stderr.splitlines())) == len(lines) > 0
    )
    assert "note: t.csv" in done.stderr and "warning" not in done.stderr
    intercept, beta = answer(np.delete(u, 3, 0), np.delete(y, 3))
    found = pd.read_csv("p.csv", index_col="id")["y"]
    assert np.isnan(found["s3"]) and found["s4"] == pytest.approx(intercept + u[4] @ beta)
