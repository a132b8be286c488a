import csv
import json
import os
import pty
import resource
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from click.testing import CliRunner

from commands import FK, SYSTEM, fk, report, save
from fkaczmarz_cli.display import LogLines
from fkaczmarz_cli.main import commands
from problems import dense_answer, error, system

REPORTED = {
    "status", "method", "check", "iterations", "passes", "bytes_read", "seconds", "peak_memory_bytes",
    "residual_norm", "error_estimate", "rank", "resumed", "warnings",
}  # fmt: skip


@pytest.fixture
def noisy(tmp_path):
    u, v, y = system(500, 8, 20, 0.1)
    save(tmp_path, u, v, y)
    return u, v, y


@pytest.mark.parametrize(("form", "suffix"), [("zarr", "zarr"), ("hdf5", "h5")])
def test_from_generate_to_predict(tmp_path, form, suffix):
    fk(
        tmp_path,
        "generate",
        ".",
        "--m=3000",
        "--k=20",
        "--n=50",
        "--noise=0.1",
        "--complex",
        f"--format={form}",
    )
    factors = ["--u", f"u.{suffix}", "--v", f"v.{suffix}"]
    summary = fk(tmp_path, "solve", *factors, "--y=y.npy", "--method=rek-rk")
    assert "converged" in summary.stdout and not summary.stderr
    assert error(np.load(tmp_path / "beta.npy"), np.load(tmp_path / "beta_true.npy")) < 1e-7
    fk(tmp_path, "predict", *factors, "--beta=beta.npy", "--out=fitted.npy")
    fitted, y = np.load(tmp_path / "fitted.npy"), np.load(tmp_path / "y.npy")
    assert np.linalg.norm(y - fitted) / np.linalg.norm(fitted) == pytest.approx(0.1)
    assert "3000 × 20" in fk(tmp_path, "info", f"u.{suffix}", "--verify").stdout


def test_help_has_whole_sentences_groups_and_examples_that_parse():
    runner = CliRunner()
    assert (
        "..." not in runner.invoke(commands, ["--help"], terminal_width=78).output.partition("Commands:")[2]
    )
    for name, command in commands.commands.items():
        shown = runner.invoke(commands, [name, "--help"]).output
        assert "Outputs:" in shown and all(
            option.opts[-1] in shown for option in command.params if option.opts[0][0] == "-"
        )
        for line in shown.partition("Example:\n")[2].strip().splitlines():
            assert line.split()[:2] == ["fk", name]
            command.make_context(name, line.split()[2:])


def test_generate_says_what_it_wrote_and_how_to_solve_it(tmp_path):
    said = fk(tmp_path, "generate", "a b", "--m=50", "--k=3", "--n=4").stderr
    assert "U (50 × 3)" in said
    assert "converged" in fk(tmp_path, *shlex.split(said.partition("with: fk")[2])).stdout


def test_pack_and_info(tmp_path, noisy):
    assert (
        "20 × 8 float64 by rows"
        in fk(tmp_path, "pack", "v.npy", "v.zarr", "--transpose", "--rows-only").stderr
    )
    assert json.loads(fk(tmp_path, "info", "v.zarr", "--json").stdout)["shape"] == [20, 8]
    assert "--overwrite" in fk(tmp_path, "pack", "v.npy", "v.zarr", code=2).stderr
    sources = "--u=u.npy", "--v=v.zarr", "--y=y.npy"
    assert "pass --transpose-v" in fk(tmp_path, "solve", *sources, code=2).stderr
    fk(tmp_path, "solve", *sources, "--transpose-v")
    assert error(np.load(tmp_path / "beta.npy"), dense_answer(*noisy)) < 1e-7


def test_the_report_history_and_plot(tmp_path, noisy):
    (tmp_path / "scratch").mkdir()
    found = report(
        tmp_path, *SYSTEM, "--method=rek-rk", "--history=h.csv", "--plot=p.png", "--scratch=scratch"
    )
    assert set(found) >= REPORTED
    assert (found["status"], found["method"], found["rank"], found["resumed"]) == (
        "converged",
        "rek-rk",
        8,
        False,
    )
    assert found["passes"] == found["bytes_read"] / noisy[0].nbytes
    assert "no column copy" in found["warnings"][0] and not os.listdir(tmp_path / "scratch")
    with open(tmp_path / "h.csv") as file:
        assert float([*csv.DictReader(file)][-1]["error_estimate"]) == found["error_estimate"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_stall_exits_3_and_writes_the_last_iterate(tmp_path, noisy):
    done = fk(
        tmp_path, "solve", *SYSTEM, "--method=rk-rk", code=3, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.stderr.count("rek-rk") == 1
    assert 1e-4 < error(np.load(tmp_path / "beta.npy"), dense_answer(*noisy)) < 0.5


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--u=absent.zarr", "absent.zarr does not exist"),
        ("--memory=20MB", "The smallest that would work is --memory"),
        ("--out=y.npy", "would overwrite"),
        ("--history=absent/h.csv", "does not exist"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, noisy, option, message):
    others = SYSTEM[2:] if option.startswith("--u=") else SYSTEM
    done = fk(tmp_path, "solve", *others, "--json", option, code=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout
    assert sorted(os.listdir(tmp_path)) == ["u.npy", "v.npy", "y.npy"]


@pytest.mark.parametrize("option", ["--method=auto", "--method=rek-rk", "--checkpoint=state"])
def test_a_full_disk_exits_1_and_leaves_earlier_outputs(tmp_path, noisy, option):
    (tmp_path / "beta.npy").write_bytes(b"earlier")
    done = fk(
        tmp_path, "solve", *SYSTEM, option, "--scratch=.", code=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200)),
    )  # fmt: skip
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1
    assert (tmp_path / "beta.npy").read_bytes() == b"earlier"
    assert sorted(os.listdir(tmp_path)) == ["beta.npy", "u.npy", "v.npy", "y.npy"]


def test_help_loads_no_numerical_library():
    code = "import sys, fkaczmarz_cli.main; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "click" in loaded and not {"numpy", "scipy", "zarr", "h5py", "dask", "rich"} & set(loaded)


def test_a_terminal_gets_a_bar(tmp_path, noisy):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    process, shown = (
        subprocess.Popen([*FK, "solve", *SYSTEM], cwd=tmp_path, stderr=theirs, env=environment),
        b"",
    )
    os.close(theirs)
    # A terminal holds little, so it is read while the command runs. Reading fails once that has ended.
    with suppress(OSError):
        while more := os.read(ours, 2**16):
            shown += more
    os.close(ours)
    assert process.wait() == 0 and "━" in shown.decode(errors="ignore") and b"0:00:0" in shown


def test_a_log_gets_a_few_lines_with_the_time_left(capsys):
    now = [0.0]
    lines = LogLines(lambda: now[0])
    for now[0] in range(600):
        lines("pcg", now[0] / 600)
    shown = capsys.readouterr().err.splitlines()
    assert 5 < len(shown) < 20
    assert "[64 s] pcg: 11%, about 9 min left" in shown


@pytest.mark.parametrize("form", ["zarr", "hdf5"])
def test_a_read_only_folder_is_read_and_never_written(form, tmp_path):
    # Permissions do not bind root until it gives up the capability that overrides them.
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] if os.geteuid() == 0 else []
    (tmp_path / "probe").touch(0o444)
    refused = [*prefix, "test", "!", "-w", tmp_path / "probe"]
    if not shutil.which(refused[0]) or subprocess.run(refused).returncode:
        pytest.skip("file permissions cannot be made to bind this user")
    fk(tmp_path, "generate", "in", "--m=2000", "--k=10", "--n=20", "--noise=0.1", f"--format={form}")
    u, v = (next((tmp_path / "in").glob(f"{name}.*")) for name in "uv")
    solve = [*prefix, *FK, "solve", f"--u={u}", f"--v={v}", "--y=in/y.npy", "--method=rek-rk"]
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "in"], check=True)
    try:
        for option in ("--out=in/beta.npy", "--checkpoint=in/state", "--scratch=in"):
            done = subprocess.run([*solve, option], cwd=tmp_path, capture_output=True, text=True)
            assert done.returncode == 2 and option.partition("=")[2] in done.stderr, done.stderr
        subprocess.run(solve, cwd=tmp_path, check=True)
    finally:
        subprocess.run(["chmod", "-R", "u+w", tmp_path / "in"], check=True)
    assert error(np.load(tmp_path / "beta.npy"), np.load(tmp_path / "in/beta_true.npy")) < 1e-7
