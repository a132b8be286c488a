"""The plan as a pure function, the machine's limits, and peak memory in fresh processes."""

import json
import re
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import zarr

from commands import SYSTEM, fk, report, save
from fkaczmarz import InputError, machine
from fkaczmarz.options.commands import METHODS
from fkaczmarz.runtime.budget import Budget, parse_size
from fkaczmarz.runtime.memory import Needs
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solvers.problem.plan import FACTORED_SQUARES, Footprint, Sizes, make_plan
from fkaczmarz.solvers.problem.settings import Settings
from fkaczmarz.watch import Watch, watching
from problems import error, system

MB = 10**6


def test_plans_stay_within_the_spare_bytes_and_exist_for_every_larger_cap():
    rng = np.random.default_rng(0)
    for _ in range(300):
        m, k, n, sides = (int(10 ** rng.uniform(0, top)) for top in (9, 4, 6, 2))
        u, v = (Footprint(8 * k * length, *[int(10 ** rng.uniform(5, 9))] * 2, 10**7) for length in (m, n))
        sizes, settings = (
            Sizes(m, k, n, sides, 8, u, v, Footprint(8 * m * sides)),
            Settings(rng.choice(METHODS)),
        )
        found = False
        for spare in np.geomspace(1e6, 1e11, 40).astype(int).tolist():
            plan = make_plan(sizes, settings, spare, int(rng.integers(1, 64)))
            assert plan or not found
            if found := plan is not None:
                held = u.whole * plan.load_u + v.whole * plan.load_v + sizes.y.whole * plan.load_y
                assert held + plan.factored * FACTORED_SQUARES * 8 * k * k + plan.scans + plan.room <= spare


def test_sizes():
    assert [parse_size(text) for text in ("512MB", "2GiB", "1.5g", 1000)] == [
        512 * MB,
        2**31,
        1500 * MB,
        1000,
    ]


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/job/step", "job/cpu.max": "50000 100000", "job/memory.max": "1000000",
         "job/memory.stat": "anon 250000", "job/step/memory.max": "max", "job/step/cpu.max": "max 100000"},
        {"proc/self/cgroup": "3:cpu,cpuacct:/job\n2:memory:/job", "cpu/job/cpu.cfs_quota_us": "50000",
         "cpu/job/cpu.cfs_period_us": "100000", "memory/job/memory.limit_in_bytes": "1000000",
         "memory/job/memory.stat": "total_rss 250000"},
    ],
    ids=["version 2", "version 1"],
)  # fmt: skip
def test_cgroup_limits_are_respected(files, tmp_path):
    for name, text in (files | {"proc/meminfo": "MemAvailable: 8000000 kB"}).items():
        path = tmp_path / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert (machine.allowed_cores(tmp_path), machine.free_memory(tmp_path)) == (1, 750_000)


def test_affinity_is_respected(monkeypatch, tmp_path):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {3, 5, 7}, raising=False)
    assert machine.allowed_cores(tmp_path) == 3


def known(folder, m, k, n):
    u, v, _ = system(m, k, n)
    truth = v.T @ np.ones(k)
    save(folder, u, v, u @ (v @ truth))
    return truth


@pytest.fixture(
    scope="module", params=[(250_000, 100, 300), (3000, 100, 250_000)], ids=["large U", "large V"]
)
def large(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    yield folder, known(folder, *request.param)
    shutil.rmtree(folder)


@pytest.mark.parametrize("method", ["auto", "pcg", "direct", "rk-rk", "rek-rk", "rgs-regs"])
def test_a_factor_larger_than_the_cap(large, method):
    folder, truth = large
    assert report(folder, *SYSTEM, f"--method={method}", "--memory=180MB")["peak_memory_bytes"] <= 180 * MB
    assert error(np.load(folder / "beta.npy"), truth) < 1e-7


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3000, 700, 900), ["--method=direct"]),
        ((4000, 1200, 4000), []),
        ((3_000_000, 3, 5), ["--method=rek-rk"]),
    ],
    ids=["factored", "not factored", "z spills"],
)
def test_the_smallest_cap_works(shape, options, tmp_path):
    truth = known(tmp_path, *shape)
    refusal = fk(tmp_path, "solve", *SYSTEM, *options, "--memory=60MB", code=2).stderr
    cap = int(re.search(r"would work is --memory (\d+)MB", refusal)[1])
    assert (
        report(tmp_path, *SYSTEM, *options, f"--memory={cap}MB")["peak_memory_bytes"] <= cap * MB < 200 * MB
    )
    assert error(np.load(tmp_path / "beta.npy"), truth) < 1e-7


@pytest.mark.parametrize("resident", range(60, 100, 7))
@pytest.mark.parametrize("loaded", [0, 20 * MB, 900 * MB])
def test_the_named_cap_works_for_a_process_that_is_a_little_larger(resident, loaded, monkeypatch):
    def plan(cap, drift):
        monkeypatch.setattr(machine, "resident_memory", lambda: 60 * MB)
        budget = Budget.resolve(cap, 1)
        kept = min(loaded, budget.workspace(None).memory)
        monkeypatch.setattr(machine, "resident_memory", lambda: resident * MB + drift + kept)
        with watching(Watch(loaded_bytes=loaded)):
            return budget.refreshed().project(lambda spare: spare >= 300 * MB, "work")

    with pytest.raises(InputError, match="smallest that would work") as refusal:
        plan("50MB", 0)
    assert plan(re.search(r"`memory='(\d+MB)'`", str(refusal.value))[1], 10 * MB if loaded else MB)


def test_an_early_stage_leaves_the_refusal_to_the_plan_that_knows_all_needs(monkeypatch):
    monkeypatch.setattr(machine, "resident_memory", lambda: 40 * MB)

    def run(cap, early, late):
        with Runtime(cap, 1) as runtime:
            runtime.allot_early(Needs(held=early), "look")
            return runtime.allot(Needs(held=late), "work")

    for needs in (MB, 500 * MB), (500 * MB, MB):
        with pytest.raises(InputError, match="too small to work") as refusal:
            run("50MB", *needs)
        assert run(re.search(r"`memory='(\d+MB)'`", str(refusal.value))[1], *needs).workers == 1


def test_the_named_cap_works_for_tables_that_are_joined(tmp_path):
    rng, m = np.random.default_rng(0), 100_000
    ids = np.char.add("user-0000-1111-2222-", np.arange(m).astype(str))
    columns = {f"f{j}": rng.standard_normal(m) for j in range(4)}
    pyarrow.csv.write_csv(pa.table({"id": ids, **columns}), tmp_path / "x.csv")
    pyarrow.parquet.write_table(pa.table({"id": ids[::-1], "y": rng.random(m)}), tmp_path / "y.parquet")
    line = "fit", "--u=x.csv", "--y=y.parquet::y", "--on=id", "--json"
    cap = int(
        re.search(r"would work is --memory (\d+)MB", fk(tmp_path, *line, "--memory=50MB", code=2).stderr)[1]
    )
    assert json.loads(fk(tmp_path, *line, f"--memory={cap}MB").stdout)["peak_memory_bytes"] <= cap * MB


def test_chunks_too_tall_for_the_cap_go_through_scratch(tmp_path):
    truth = known(tmp_path, 150_000, 100, 200)
    zarr.create_array(tmp_path / "u.zarr", data=np.load(tmp_path / "u.npy"), chunks=(150_000, 5))
    found = report(tmp_path, *SYSTEM[2:], "--u=u.zarr", "--memory=180MB")
    assert found["peak_memory_bytes"] <= 180 * MB and "scratch" in found["warnings"][0]
    assert error(np.load(tmp_path / "beta.npy"), truth) < 1e-7


@pytest.mark.parametrize(
    "line",
    [
        ["fit", "--u=u.npy", "--y=y.npy", "--missing=drop", "--errors=classical"],
        ["predict", "--u=x.parquet", "--beta=beta.npy", "--out=p.npy"],
    ],
    ids=["fit", "predict"],
)
def test_no_later_stage_refuses_the_named_cap(line, tmp_path):
    rng = np.random.default_rng(0)
    save(tmp_path, rng.standard_normal((900, 600)), np.eye(1), rng.standard_normal(900))
    pyarrow.parquet.write_table(
        pa.table({name: rng.random(50_000) for name in "abc"}), tmp_path / "x.parquet"
    )
    np.save(tmp_path / "beta.npy", np.ones((3, 40)))
    refusal = fk(tmp_path, *line, "--memory=50MB", code=2).stderr
    fk(tmp_path, *line, "--memory=" + re.search(r"would work is --memory (\d+MB)", refusal)[1])
