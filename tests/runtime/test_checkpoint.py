"""Stopping and resuming."""

import os
import shutil
import signal
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz.design.design import Design, Scaling
from fkaczmarz.design.passes.kernels import Gradient, Gram
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.runtime.checkpoint.partial import PartialPass
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solvers.problem import fingerprint
from problems import deny_factors, error, quietly, system, two_stage_answer

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    u, v, y = system(110_000, 20, 30, 0.1)
    fk.pack(u, folder / "u.zarr")
    return folder / "u.zarr", v, y, u @ (v @ np.ones(30)), two_stage_answer(u, v, y)


def interrupted(monkeypatch, every, *sources, **options):
    """Solve in many runs, each of which is stopped at its ``every``-th chance."""
    tick, runs = Runtime.tick, 0

    def stopping(run, **keywords):
        tick(run, **keywords)
        run.chances = getattr(run, "chances", 0) + (not run._unlimited)
        if run.chances > every and not run._unlimited:
            raise Stop("interrupted")

    with monkeypatch.context() as patch:
        patch.setattr(Runtime, "tick", stopping)
        while (solution := quietly(*sources, **options)).warnings[-1:] == ["interrupted"]:
            runs += 1
            assert runs < 200
    assert runs and solution.resumed
    return solution


@pytest.mark.parametrize(
    ("method", "every"),
    [("pcg", 13), ("direct", 3), ("rk-rk", 4), ("rek-rk", 5), ("rgs-regs", 9)],
)
def test_a_resumed_run_has_the_same_bits(method, every, stored, tmp_path, monkeypatch):
    u, v, noisy, consistent, _ = stored
    y = consistent if method == "rk-rk" else noisy
    whole = fk.solve(u, v, y, method=method)
    pieces = interrupted(monkeypatch, every, u, v, y, method=method, checkpoint=tmp_path / "state")
    assert pieces.status == "converged" and pieces.iterations == whole.iterations
    assert np.array_equal(pieces.beta, whole.beta)


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "regs-rek", "rgs"])
@pytest.mark.parametrize("schedule", ["blocks", "paper"])
def test_higher_limits_resume_to_the_same_bits(method, schedule, tmp_path):
    u, v, y = system(60 if method == "rgs" else 300, 10, 30, complex=True)
    sources, options = (u, None if method == "rgs" else v, y), {"method": method, "schedule": schedule}
    for limit in (37, 100, 101):
        assert quietly(*sources, **options, max_iter=limit, checkpoint=tmp_path / "state").iterations == limit
    resumed = fk.solve(*sources, **options, checkpoint=tmp_path / "state")
    assert np.array_equal(resumed.beta, fk.solve(*sources, **options).beta)


def test_auto_resumes_through_its_stages(stored, tmp_path, monkeypatch):
    u, v, y, _, truth = stored
    assert error(interrupted(monkeypatch, 3, u, v, y, checkpoint=tmp_path / "state").beta, truth) < 1e-7


def test_a_pass_resumes_in_its_middle(stored, tmp_path):
    u, v, y, *_ = stored
    assert (
        0.4 <= quietly(u, v, y, method="direct", max_passes=0.4, checkpoint=tmp_path / "state").passes < 0.9
    )
    resumed = fk.solve(u, v, y, method="direct", checkpoint=tmp_path / "state")
    assert resumed.resumed and resumed.passes == fk.solve(u, v, y, method="direct").passes
    # The Gram matrix and the check, beside a small sample.
    assert 2 <= resumed.passes < 2.01


@pytest.mark.parametrize("method", ["auto", "pcg", "direct", "rek-rk"])
def test_a_resumed_run_may_tighten_the_tolerance(method, stored, tmp_path):
    u, v, y, _, truth = stored
    for tol in (1e-3, 1e-11):
        solution = fk.solve(u, v, y, method=method, tol=tol, checkpoint=tmp_path / "state")
        assert solution.status == "converged" and error(solution.beta, truth) < 10 * tol
    assert solution.resumed


@pytest.mark.parametrize("changed", ["U", "V", "y", "method", "seed", "ridge", "weights"])
def test_another_problem_is_refused(changed, tmp_path):
    arguments = dict(zip("uvy", system(50, 4, 6), strict=True)) | {"checkpoint": tmp_path / "state"}
    fk.solve(**arguments)
    saved = (tmp_path / "state").read_bytes()
    if changed in "UVy":
        arguments[changed.lower()].flat[-3] *= 1 + 1e-15
    else:
        arguments[changed] = {"method": "pcg", "weights": np.ones(50)}.get(changed, 1)
    with pytest.raises(fk.InputError, match=f"different `?{changed}"):
        fk.solve(**arguments)
    assert (tmp_path / "state").read_bytes() == saved


@pytest.mark.parametrize("name", ["u.npy", "u.zarr"])
def test_a_large_u_is_known_without_a_pass(name, tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "LARGEST_HASHED", 0)
    u, v, y = system(110_000, 4, 6)

    def write():
        np.save(tmp_path / name, u) if name == "u.npy" else fk.pack(u, tmp_path / name, overwrite=True)

    write()
    assert [fk.solve(tmp_path / name, v, y, checkpoint=tmp_path / "state").resumed for _ in range(2)] == [
        False,
        True,
    ]
    u[-1, -1] += 1
    write()
    with pytest.raises(fk.InputError, match="different U"):
        fk.solve(tmp_path / name, v, y, checkpoint=tmp_path / "state")


def test_a_damaged_checkpoint_is_refused_and_left(tmp_path):
    sources, path = system(50, 4, 6), tmp_path / "state"
    quietly(*sources, method="rek-rk", max_iter=60, checkpoint=path)
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(0, len(whole) - 1, 97)]
    for damaged in (b"", b"notes", whole[:30], whole[:-1], whole + b"\0", *flipped):
        path.write_bytes(damaged)
        with pytest.raises(fk.InputError, match="damaged"):
            fk.solve(*sources, method="rek-rk", checkpoint=path)
        assert path.read_bytes() == damaged


def test_a_signal_reaches_its_handler_after_the_save(tmp_path):
    sources, options = system(300, 10, 30), {"method": "rek-rk", "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        fk.solve(*sources, **options, callback=lambda _: os.kill(os.getpid(), signal.SIGINT))
    resumed = fk.solve(*sources, **options)
    assert resumed.resumed and np.array_equal(resumed.beta, fk.solve(*sources, method="rek-rk").beta)


def test_a_handler_that_returns_leaves_a_true_answer(tmp_path):
    sources = system(300, 10, 30)
    before = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        solution = fk.solve(
            *sources, checkpoint=tmp_path / "state", callback=lambda _: signal.raise_signal(signal.SIGTERM)
        )
    finally:
        signal.signal(signal.SIGTERM, before)
    assert error(solution.beta, two_stage_answer(*sources)) < 1e-7


def test_running_a_finished_command_again_loses_nothing(tmp_path):
    u, v, y = system(3000, 10, 30, 0.1)
    np.save(tmp_path / "u.npy", u)
    options = {"method": "rek-rk", "checkpoint": tmp_path / "state"}
    first = fk.solve(tmp_path / "u.npy", v, y, **options)
    again = fk.solve(tmp_path / "u.npy", v, y, **options, max_passes=first.passes + 0.01)
    cut = quietly(tmp_path / "u.npy", v, y, **options, tol=1e-12, max_time=1e-9)
    assert (again.status, cut.status) == ("converged", "not_converged")
    assert np.array_equal(again.beta, first.beta) and np.array_equal(cut.beta, first.beta)


def fixture_problem():
    """From exact arithmetic alone, so that every platform builds the same bytes."""
    u, v, y = (np.arange(1, size + 1) ** 3 % 101 / 64 - 0.75 for size in (4800, 24, 1200))
    return u.reshape(1200, 4), v.reshape(4, 6), y


@pytest.mark.parametrize("method", ["rek-rk", "pcg", "auto"])
def test_checkpoints_of_format_1_resume(method, tmp_path):
    shutil.copy(FIXTURES / f"format_1_{method}.checkpoint", tmp_path / "state")
    solution = fk.solve(*fixture_problem(), method=method, checkpoint=tmp_path / "state")
    assert (solution.status, solution.resumed) == ("converged", True)
    assert error(solution.beta, two_stage_answer(*fixture_problem())) < 1e-7


def larger_fixture_problem(m, k, n):
    """From exact arithmetic, like ``fixture_problem``, and with no period within these sizes."""
    counts = (np.arange(size) for size in (m * k, k * n, m))
    u, v, y = ((count + 1) ** 2 % 10007 * count % 10009 / 4096 - 1.25 for count in counts)
    return u.reshape(m, k), v.reshape(k, n), y


@pytest.mark.parametrize(
    ("name", "shape", "method", "passes"),
    [
        ("within_qr", (110_000, 20, 30), "direct", 1),
        ("within_gram", (220_000, 40, 50), "direct", 2.01),
        ("within_gradient", (110_000, 20, 30), "pcg", 8.07 + 0.48),
    ],
)
def test_checkpoints_of_format_1_resume_in_the_middle_of_a_pass(name, shape, method, passes, tmp_path):
    """``passes`` is what an uninterrupted run took. Starting the pass again would add half of one.

    A gradient's pass is known by the bits of a computed point, so another kind of processor does start it again.
    The next test holds its key to the format.
    """
    shutil.copy(FIXTURES / f"format_1_{name}.checkpoint", tmp_path / "state")
    sources = larger_fixture_problem(*shape)
    solution = fk.solve(*sources, method=method, checkpoint=tmp_path / "state")
    assert (solution.status, solution.resumed) == ("converged", True)
    assert solution.passes <= passes
    assert error(solution.beta, two_stage_answer(*sources)) < 1e-7


def test_a_pass_keeps_its_key_of_format_1_and_is_also_known_by_its_scalars():
    rows, x = Design(ArrayStore("u", np.ones((5, 3))), ArrayStore("y", np.ones(5))), np.arange(3.0)[:, None]
    started = PartialPass.start(Gradient(x), rows)
    assert PartialPass("0df2e9e76ab0b94dd6852a37df01b444").continues(started)
    assert not PartialPass.start(Gradient(x), replace(rows, scaling=Scaling(matrix=2.0))).continues(started)

    @dataclass
    class Powered(Gradient):
        power: float = 1.0

    assert not PartialPass.start(Powered(x, power=2.0), rows).continues(PartialPass.start(Powered(x), rows))
    assert PartialPass.start(Gram(64), rows).continues(PartialPass.start(Gram(128), rows))


@pytest.mark.parametrize(("name", "ridge"), [("probing_u", 0), ("probing_v", 0), ("cg", 0), ("cg_ridge", 2)])
def test_checkpoints_of_format_1_resume_without_room_for_k_by_k(name, ridge, tmp_path, monkeypatch):
    deny_factors(monkeypatch)
    shutil.copy(FIXTURES / f"format_1_{name}.checkpoint", tmp_path / "state")
    u, v, y = larger_fixture_problem(1200, 12, 20)
    solution = fk.solve(u, v, y, ridge=ridge, checkpoint=tmp_path / "state")
    assert (solution.status, solution.resumed, solution.method) == ("converged", True, "cg")
    stacked = np.vstack([u @ v, ridge**0.5 * np.eye(20)])
    assert error(solution.beta, np.linalg.lstsq(stacked, np.r_[y, np.zeros(20)], rcond=1e-11)[0]) < 1e-7
