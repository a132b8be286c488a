"""A newcomer's slips are refused with the option that was meant."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fkaczmarz as fk
from fkaczmarz_cli.main import commands

X = np.random.default_rng(0).standard_normal((30, 4))
Y = X.sum(axis=1)
WORDS = np.where(X[:, 0] > 0, "high", "low")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"y": Y, "kind": WORDS})
    table.to_csv("table.csv", index=False)
    table.to_parquet("table.parquet")
    np.save("words.npy", WORDS)


@pytest.mark.parametrize(
    "y",
    [
        WORDS,
        WORDS.tolist(),
        pd.Series(WORDS),
        pd.Series(WORDS, dtype="category"),
        "words.npy",
        "table.csv::kind",
        "table.parquet::kind",
    ],
    ids=["array", "list", "series", "categories", "npy", "csv", "parquet"],
)
def test_words_in_a_linear_fit_point_to_the_logistic_family(y):
    with pytest.raises(fk.InputError, match="pass `family='logistic'`"):
        fk.fit(X, y)
    assert fk.fit(X, y, family="logistic", ridge=1).classes.tolist() == ["high", "low"]


@pytest.mark.parametrize("call", [lambda: fk.solve(X, WORDS), lambda: fk.fit(WORDS, Y)], ids=["solve", "U"])
def test_the_family_is_not_advised_where_it_cannot_help(call):
    with pytest.raises(fk.InputError, match="not numbers") as refusal:
        call()
    assert "family" not in str(refusal.value)


@pytest.mark.parametrize("out", ["factors.zarr", "factors.h5"])
def test_factors_in_the_place_of_u(out):
    report = fk.factor(X, 2, out=out)
    with pytest.raises(fk.InputError, match="Pass it as `factors`"):
        fk.fit(out, Y)
    with pytest.raises(fk.InputError, match="factors=report"):
        fk.fit(report, Y)


def test_coefficients_in_the_wrong_place():
    model = fk.fit(X, Y, out="model.h5")
    with pytest.raises(fk.InputError, match="Pass it as `model`"):
        fk.predict(X, beta="model.h5")
    with pytest.raises(fk.InputError, match="passed by name, as `beta`"):
        fk.predict(X, model.beta)


@pytest.mark.parametrize(
    ("command", "given", "meant"),
    [("fit", "--x", "--u"), ("predict", "--x", "--u"), ("factor", "--u", "--x")],
)
def test_the_option_of_another_command(command, given, meant):
    done = CliRunner().invoke(commands, [command, given, "table.csv"])
    assert done.exit_code == 2 and f"takes the rows of X as {meant}" in done.output
