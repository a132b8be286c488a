"""A logistic model at work: its files, its commands, checkpoints, a cluster and scikit-learn."""

import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.metrics import balanced_accuracy_score, log_loss, roc_auc_score
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import fkaczmarz as fk
from classifications import assert_same, distance, logistic, problem, reference
from clusters import cluster, shared_cluster  # noqa: F401
from fkaczmarz.sklearn import Classifier
from fkaczmarz_cli.main import commands
from honesty_search.logistic_trial import taking

U, V, CODES = problem(90, classes=3)
WORDS = np.array(["a", "b, c", "é"])[CODES]
SYSTEM = "--u u.csv --v v.npy"


def run(line, code=0):
    done = CliRunner().invoke(commands, line.split(), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done.stdout


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = pd.Index([f"s{row}" for row in range(90)], name="id")
    pd.DataFrame(U, index, list("pqrs")).to_csv("u.csv")
    pd.DataFrame({"type": WORDS, "first": CODES == 0, "high": U[:, 0] > 2}, index).to_csv("y.csv")
    np.save("v.npy", V)


def test_the_commands(files):
    shown = run(
        f"fit --family logistic {SYSTEM} --y y.csv::type --ridge 1,30 --coefficients c.csv --plot p.png"
    )
    model = fk.load_model("model.h5")
    assert_same(model, expected := reference(U @ V, WORDS, model.ridge))
    wanted, classes = expected.predict_proba(U @ V), expected.predict(U @ V).tolist()
    for words in f"a ({sum(CODES == 0)}), b, c (", f"{log_loss(WORDS, wanted):.4g}", "accuracy", "(5 folds)":
        assert words in shown and words in run("info model.h5") and words in model._repr_html_()
    table = pd.read_csv("c.csv", index_col=["target", "name"])
    assert np.allclose(table.loc["é", "estimate"], [model.intercept[2], *model.beta[:, 2]])
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")

    predict = f"predict --model model.h5 {SYSTEM}"
    scores = json.loads(run(f"{predict} --y y.csv::type --json --out plain.csv"))
    assert scores == pytest.approx(
        {"rows": 90, "accuracy": expected.score(U @ V, WORDS), "log_loss": log_loss(WORDS, wanted)}
        | {
            "balanced_accuracy": balanced_accuracy_score(WORDS, expected.predict(U @ V)),
            "auc": roc_auc_score(WORDS, wanted, multi_class="ovr"),
        }
    )
    assert f"{scores['log_loss']:.6g}" in run(f"{predict} --y y.csv::type")
    for more in "c.npy", "c.parquet", "p.npy --probabilities", "p.csv --probabilities --labels":
        run(f"{predict} --out {more}")
    assert pd.read_csv("plain.csv", header=None)[0].tolist() == np.load("c.npy").tolist() == classes
    assert pd.read_parquet("c.parquet")["type"].tolist() == classes
    labelled = pd.read_csv("p.csv", index_col="id")
    assert list(labelled) == model.classes.tolist() and labelled.index[1] == "s1"
    assert np.allclose(labelled, wanted, atol=1e-7) and np.allclose(np.load("p.npy"), wanted, atol=1e-7)


@pytest.mark.filterwarnings("ignore::fkaczmarz.ConvergenceWarning")
def test_two_classes_on_the_command_line(files):
    line = (
        f"fit --family logistic {SYSTEM} --y y.csv::first --errors robust --coefficients c.csv --plot p.svg"
    )
    report = json.loads(run(f"{line} --json"))
    assert (report["family"], report["classes"]) == ("logistic", [0, 1]) and "r2" not in report
    assert list(pd.read_csv("c.csv")) == ["name", "estimate", "standard_error", "z", "p"]
    assert "of 1 against 0" in run(line)
    assert "not_converged" in run(f"fit --family logistic {SYSTEM} --y y.csv::high --out other.h5", code=3)


@pytest.mark.parametrize("name", ["c.csv", "c.npy", "c.zarr", "c.h5", "c.mat"])
@pytest.mark.parametrize("y", [CODES + 5, CODES == 0], ids=["numbers", "booleans"])
def test_classes_that_are_numbers_go_to_any_format(tmp_path, name, y):
    model = logistic(U, y, ridge=1)
    model.predict(U, out=tmp_path / name)
    assert model.score(U, tmp_path / name) == 1


def test_gaps_and_unknown_classes_in_a_prediction(tmp_path):
    model, u = logistic(U, WORDS, ridge=1), np.where(U[2, 0] == U, np.nan, U)
    assert model.predict(u, missing="drop").tolist() == [*model.predict(U[:2]), "", *model.predict(U[3:])]
    assert np.isnan(model.predict_proba(u, missing="drop")).any(axis=1).nonzero()[0].tolist() == [2]
    with pytest.warns(fk.InputWarning, match="does not know, such as 'new'"):
        scores = model.predict(U, y=["new", *model.predict(U[1:]).tolist()])
    assert (scores["rows"], scores["accuracy"], scores["log_loss"]) == (90, 89 / 90, np.inf)
    with pytest.raises(fk.InputError, match="classes are text"):
        model.predict(U, out=tmp_path / "c.mat")


def test_numbers_are_scored_against_the_same_as_text():
    model = logistic(U, CODES.astype(str), ridge=1)
    assert model.score(U, CODES) == pytest.approx(model.accuracy)


@pytest.mark.parametrize(
    ("y", "options"), [(WORDS, {"ridge": [1, 9]}), (CODES == 1, {"errors": "classical"}), (CODES * 1.5, {})]
)
def test_a_model_survives_its_file_and_a_pickle(tmp_path, y, options):
    model = logistic(U, V, pd.Series(y, name="kind"), out=tmp_path / "m.h5", **options)
    for copy in fk.load_model(tmp_path / "m.h5"), pickle.loads(pickle.dumps(model)):
        assert copy.report() == model.report() and copy.classes.dtype == model.classes.dtype
        assert np.array_equal(copy.predict_proba(U, V), model.predict_proba(U, V))
    with h5py.File(tmp_path / "m.h5") as file:
        # Releases that know only linear models refuse any version above 1.
        assert file.attrs["format_version"] == 2


def test_a_released_file_opens():
    model = fk.load_model(Path(__file__).parents[2] / "fixtures" / "model_format_2_logistic.h5")
    assert_same(model, reference(U @ V, WORDS, model.ridge))
    assert model.ridges.tolist() == [1, 30] and model.score(U, V, WORDS) == pytest.approx(model.accuracy)


def test_a_factor_store(tmp_path):
    x = U @ V * np.arange(1, 8) + 5
    fk.factor(x, 4, scale=True, out=tmp_path / "f.zarr")
    model = logistic(factors=tmp_path / "f.zarr", y=WORDS, ridge=1)
    scaled = (x - x.mean(axis=0)) / x.std(axis=0)
    assert np.allclose(model.predict_proba(x), reference(scaled, WORDS, 1).predict_proba(scaled), atol=1e-6)


@pytest.mark.filterwarnings("ignore::fkaczmarz.ConvergenceWarning")
@pytest.mark.parametrize(
    ("classes", "options"), [(3, {"ridge": [1, 100], "folds": 2}), (2, {"errors": "robust"})], ids=str
)
def test_a_fit_that_is_stopped_again_and_again_ends_with_the_same_bits(tmp_path, classes, options):
    u, v, y = problem(3000, 3, classes)
    u, v = np.c_[u, u[:, 0]], np.r_[v, v[:1]]
    with taking("sampled"):
        whole = logistic(u, v, y, **options)
        for limit in np.arange(0.1, whole.passes + 2, 1.3):
            model = logistic(u, v, y, checkpoint=tmp_path / "state", max_passes=limit, **options)
            if model.status != "not_converged":
                break
    assert limit > 3 and model.resumed and model.passes <= whole.passes + 3
    for name in "beta", "cv_errors", "standard_errors":
        assert np.array_equal(getattr(model, name), getattr(whole, name))
    with pytest.raises(fk.InputError, match="another problem"):
        logistic(u, v, y[::-1], checkpoint=tmp_path / "state", **options)


def test_threads_a_cluster_and_a_stop_within_a_pass(tmp_path, cluster):  # noqa: F811
    u, _, y = problem(30_000, 20, 3)
    np.save(tmp_path / "u.npy", u)
    options = {"u": tmp_path / "u.npy", "y": y, "ridge": 1, "weights": np.arange(30_000) % 3}
    alone = logistic(threads=1, **options)
    with pytest.warns(fk.ConvergenceWarning, match="limit"):
        logistic(checkpoint=tmp_path / "state", max_passes=2.5, **options)
    assert np.array_equal(logistic(checkpoint=tmp_path / "state", threads=2, **options).beta, alone.beta)
    assert distance(logistic(client=cluster.client, **options).beta, alone.beta) < 1e-7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    check_estimator(Classifier())
    check_dataframe_column_names_consistency("Classifier", Classifier())


def test_the_classifier_on_sources(files):
    classifier, expected = (
        Classifier("v.npy", ridge=2).fit("u.csv", "y.csv::type"),
        reference(U @ V, WORDS, 2),
    )
    assert distance(classifier.coef_, expected.coef_) < 1e-7
    assert np.allclose(classifier.decision_function(U), expected.decision_function(U @ V), atol=1e-6)
    assert (
        classifier.score("u.csv", "y.csv::type") == classifier.score(U, WORDS) == expected.score(U @ V, WORDS)
    )
