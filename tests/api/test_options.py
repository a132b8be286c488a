"""Each option is declared once, and Python, the command line and the estimators all follow the declaration."""

import inspect
import io
import pickle
import typing
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from click.testing import CliRunner

import fkaczmarz as fk
from fkaczmarz.sklearn import Classifier, Regressor
from fkaczmarz_cli.main import commands

X, Y = [[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]


@pytest.mark.parametrize(
    ("name", "positional"),
    [
        ("solve", "u v y"),
        ("fit", "u v y"),
        ("predict", "u v beta"),
        ("factor", "x k out"),
        ("pack", "source dest"),
        ("generate", "directory"),
        ("info", "source"),
        ("open", "source"),
    ],
)
def test_signatures_are_real(name, positional):
    function = getattr(fk, name)
    parameters = inspect.signature(function).parameters
    assert [key for key, each in parameters.items() if each.kind != each.KEYWORD_ONLY] == positional.split()
    assert set(typing.get_type_hints(function)) == {*parameters, "return"}
    assert pickle.loads(pickle.dumps(function)) is function
    if name in commands.commands:
        options = {option.name for option in commands.commands[name].params} - {"as_json", "quiet"}
        assert options == set(parameters) - {"progress", "client", "callback"}


def test_a_wrong_call_is_a_type_error_that_names_the_function():
    with pytest.raises(TypeError, match=r"^fit\(\) got an unexpected keyword argument 'rigde'"):
        fk.fit(X, Y, rigde=1)
    with pytest.raises(TypeError, match=r"^factor\(\) missing .* 'k'"):
        fk.factor(X)
    with pytest.raises(TypeError, match=r"^solve\(\) too many positional"):
        fk.solve(X, None, Y, "pcg")
    with pytest.raises(TypeError, match="'ridge'"):
        fk.fit(X, Y).predict(X, ridge=1)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"encoding": "klingon"}, "`encoding` is 'klingon', but it must be the name of a text encoding"),
        ({"encoding": "hex"}, "`encoding` is 'hex'"),
        ({"decimal": ";"}, "`decimal` is ';'. Choose '.' or ','."),
        ({"header": "no"}, "`header` is 'no', but it must be True or False."),
        ({"align": "id"}, "`align` is 'id', but it must be True or False."),
        ({"folds": 1}, "`folds` is 1, but it must be a whole number, at least 2."),
        ({"max_iter": float("inf")}, "`max_iter` is inf"),
        ({"tol": None}, "`tol` is None"),
        ({"missing": ["drop"]}, "Choose error or drop."),
    ],
)
def test_a_bad_value_is_refused_by_name(option, message):
    with pytest.raises(fk.InputError) as caught:
        fk.fit(X, Y, **option)
    assert message in str(caught.value)


@pytest.mark.parametrize("form", ["frame", "sparse", "file"])
def test_a_transposed_x_gives_the_components_of_x(form, tmp_path):
    x = np.random.default_rng(0).random((30, 5)) + np.arange(5)
    np.save(tmp_path / "x.npy", np.ascontiguousarray(x.T))
    frame = pd.DataFrame(x.T, index=list("abcde"))
    source = {"frame": frame, "sparse": scipy.sparse.csr_array(x.T), "file": tmp_path / "x.npy"}[form]
    report = fk.factor(source, 3, tmp_path / "f.zarr", transpose_x=True)
    assert report["shape"] == [30, 5]
    assert report["singular_values"] == pytest.approx(np.linalg.svd(x - x.mean(axis=0))[1][:3])
    assert fk.fit(factors=report, y=x[:, 0]).names == (list("abcde") if form == "frame" else None)


@pytest.mark.parametrize("option", ["history", "coefficients"])
def test_a_table_never_replaces_a_binary_file(option, tmp_path):
    fk.fit(X, Y).save(tmp_path / "model.h5")
    before = (tmp_path / "model.h5").rename(tmp_path / "kept").read_bytes()
    with pytest.raises(fk.InputError, match="another format"):
        fk.fit(X, Y, out=tmp_path / "new.h5", **{option: tmp_path / "kept"})
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_note_names_the_first_undetermined_coefficients():
    rng = np.random.default_rng(0)
    x, names = rng.random((60, 13)), [f"gene{i}" for i in range(25)]
    with warnings.catch_warnings(action="error"):
        model = fk.fit(np.hstack([x, x[:, 1:]]), rng.random(60), names=names, errors="classical")
    assert [note for note in model.warnings if note.endswith(f": {', '.join(names[1:21])} and 4 more.")]


def test_the_place_of_a_model_is_escaped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("y.npy", Y)
    done = CliRunner().invoke(commands, ["fit", "--u=x.npy", "--y=y.npy", "--out=a\a.h5"])
    assert r"a\x07.h5" in done.stdout and "\a" not in done.output


@pytest.mark.parametrize("estimator", [Regressor, Classifier])
def test_a_pickled_estimator_names_no_private_class_outside_its_model(estimator):
    modules = set()

    class Recorder(pickle.Pickler):
        def persistent_id(self, value):
            modules.add(type(value).__module__)
            return "model" if isinstance(value, fk.Model) else None

    Recorder(io.BytesIO()).dump(estimator(v=[[1, 1]], ridge=1).fit(X, [0, 1, 1]))
    assert {name for name in modules if "fkaczmarz" in name} == {"fkaczmarz.sklearn", fk.Model.__module__}
