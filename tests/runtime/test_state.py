"""The state of each command is the format of its checkpoint."""

from contextlib import ExitStack
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np

from fkaczmarz.factoring.als.fit import AlsState
from fkaczmarz.factoring.nmf.fit import NmfState
from fkaczmarz.factoring.pca.state import SvdState
from fkaczmarz.linalg.iterative.cg import Krylov
from fkaczmarz.models.fit import FitState
from fkaczmarz.runtime.checkpoint.codec import from_plain
from fkaczmarz.runtime.checkpoint.file import read_checkpoint, write_checkpoint
from fkaczmarz.runtime.checkpoint.migration import migrate
from fkaczmarz.runtime.checkpoint.partial import PartialPass
from fkaczmarz.runtime.limits import Tally
from fkaczmarz.solvers.choose import SolveState


def field_lines(kind, path):
    """A line for each dataclass within ``kind``: its path, and its fields."""
    if is_dataclass(kind):
        hints = get_type_hints(kind)
        yield f"{path}: {' '.join(hints)}"
        for name, hint in hints.items():
            yield from field_lines(hint, f"{path}.{name}")
    for argument in get_args(kind):
        yield from field_lines(argument, path)


def test_no_class_changes_the_format_unnoticed():
    """A new field with a default needs only its entry in the list. Any other change also needs a migration."""
    roots = {"tally": Tally, "passes": PartialPass, "solve": SolveState, "fit": FitState, "factor": SvdState}
    roots |= {"nmf": NmfState, "als": AlsState}
    found = [line for name, kind in roots.items() for line in field_lines(kind, name)]
    assert found == Path(__file__).with_name("state_fields.txt").read_text().splitlines()


@dataclass
class Tree:
    steps: dict[int, Krylov | None] = field(default_factory=dict)
    sums: tuple[np.ndarray, ...] = ()
    least: np.ndarray | float = 0.0


def test_a_tree_comes_back_with_its_types_and_its_orders_in_memory(tmp_path):
    matrix = np.arange(6.0).reshape(3, 2) * 1j
    tree = Tree({4: Krylov.start(matrix), 5: None}, (matrix, np.zeros(0)), np.float32("inf"))
    write_checkpoint(str(tmp_path / "state"), {"state": tree})
    with ExitStack() as stack:
        back = from_plain(Tree, read_checkpoint(str(tmp_path / "state"), stack)["state"])
    assert (list(back.steps), back.steps[5], back.least, type(back.sums)) == ([4, 5], None, np.inf, tuple)
    assert np.array_equal(back.steps[4].residual, matrix) and np.isfortran(back.steps[4].residual)
    assert np.array_equal(back.sums[0], matrix) and not np.isfortran(back.sums[0]) and not back.sums[1].size


def test_finished_fits_of_format_3_become_outcomes():
    kept = {"beta": np.ones((3, 1)), "error": 1e-9, "residuals": np.full(1, 2.0)}
    sections = {
        "identity": {"--method": "fit", "--ridge": [1.0, 2.0], "--folds": 3},
        "tally": {},
        "cg.fitted.0": kept | {"converged": True},
        "cg.search.stage": {"name": "again", "most_steps": 9},
        "cg.search.position": {"beta": np.zeros((3, 1)), "left": np.ones(1)},
        "cg.search.round": {"residuals": np.ones(1)},
        "cg.search.best": dict(kept),
    }
    state = from_plain(FitState, migrate(sections, 3)["state"])
    fitted, best = state.least_squares.cg.fitted[0], state.cg.search.best
    assert (fitted.status, best.status, state.cg.search.position.round) == (
        "converged",
        "precision_limit",
        None,
    )
    assert best.verdict.error == 1e-9 and np.array_equal(fitted.beta, kept["beta"])


def test_a_search_of_format_3_that_probed_unscaled_columns_starts_again():
    sections = {
        "identity": {"--method": "fit", "--ridge": [0.0], "--folds": 0},
        "tally": {},
        "cg.search.stage": {"name": "unscaled", "most_steps": 9},
        "cg.search.position": {"beta": np.zeros((3, 3)), "left": np.ones(3)},
    }
    assert from_plain(FitState, migrate(sections, 3)["state"]).cg.search is None
