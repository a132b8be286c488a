"""All that is public is documented in NumPy's style, with an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import fkaczmarz as fk
import fkaczmarz.sklearn
from fkaczmarz.api.open import Matrix
from fkaczmarz.solution import Iterate

EXPORTED = [getattr(module, name) for module in (fk, fkaczmarz.sklearn) for name in module.__all__]
#: What users are handed, but never construct.
HANDED = [fk.Model, fk.Solution, Matrix, Iterate]
CLASSES = list(dict.fromkeys([*filter(inspect.isclass, EXPORTED), *HANDED]))


def methods(owner):
    """Its public methods and properties, inherited ones too, but for scikit-learn's own."""
    members = (member for name, member in inspect.getmembers(owner) if not name.startswith("_"))
    functions = filter(inspect.isfunction, (getattr(member, "fget", member) for member in members))
    return [function for function in functions if function.__module__.startswith("fkaczmarz")]


FUNCTIONS = [*filter(inspect.isfunction, EXPORTED), *(each for owner in CLASSES for each in methods(owner))]


def each_of(things):
    return pytest.mark.parametrize("thing", things, ids=lambda thing: thing.__qualname__)


def entries(thing, title):
    """The names in a section of the docstring that have a description below them."""
    _, *parts = re.split(r"(?m)^(\w[\w ]*)\n-+\n", inspect.getdoc(thing) or "")
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get(title, "")
    heads = re.findall(r"(?m)^(\S.*)\n    \S", section)
    return {name.lstrip("*") for head in heads for name in head.partition(" : ")[0].split(", ")}


@each_of(FUNCTIONS + [owner for owner in CLASSES if owner not in HANDED and not issubclass(owner, Exception)])
def test_the_parameters_are_those_of_the_signature(thing):
    assert entries(thing, "Parameters") == set(inspect.signature(thing).parameters) - {"self"}


@each_of(FUNCTIONS)
def test_a_result_is_described_where_there_is_one(thing):
    assert bool(entries(thing, "Returns")) == (inspect.signature(thing).return_annotation is not None)


@each_of(list(filter(dataclasses.is_dataclass, HANDED)))
def test_every_field_is_described(thing):
    public = {field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")}
    assert public <= entries(thing, "Attributes")


def test_every_attribute_of_an_open_matrix_and_of_a_fitted_estimator_is_described():
    estimators = [getattr(fkaczmarz.sklearn, name)(ridge=1) for name in fkaczmarz.sklearn.__all__]
    with fk.open([[1]]) as matrix:
        for thing in [matrix, *(each.fit([[0], [1]], [0, 1]) for each in estimators)]:
            described = entries(type(thing), "Attributes") | entries(type(thing), "Parameters")
            assert {name for name in vars(thing) if not name.startswith("_")} <= described


@each_of(FUNCTIONS + CLASSES)
def test_the_example_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(thing.__doc__ or "", {}, thing.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
    assert not list(tmp_path.iterdir())
