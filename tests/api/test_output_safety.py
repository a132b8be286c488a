"""Writing an output neither destroys what is not an earlier one, nor shows it to more people."""

import os
import stat
import struct
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as arrow
import pytest
import scipy.io
from pyarrow import parquet

import fkaczmarz as fk
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source
from fkaczmarz.io.write import tables
from fkaczmarz.io.write.atomic import replacing

X = np.random.default_rng(0).standard_normal((30, 3))
Y = X @ [1.0, 2.0, 3.0] + np.cos(np.arange(30))
WRITERS = {
    **{f"beta.{end}": lambda path: fk.solve(X, Y, out=path) for end in ("npy", "csv", "h5", "mat", "zarr")},
    **{f"p.{end}": lambda path: fk.predict(X, None, np.ones(3), out=path) for end in ("parquet", "h5")},
    **{f"factors.{end}": lambda path: fk.factor(X, 2, out=path) for end in ("h5", "zarr")},
    **{f"packed.{end}": lambda path: fk.pack(X, path, overwrite=True) for end in ("h5", "zarr")},
    "model.h5": lambda path: fk.fit(X, Y, out=path),
    "coefficients.csv": lambda path: fk.fit(X, Y, coefficients=path),
    "history.csv": lambda path: fk.solve(X, Y, history=path),
    "plot.png": lambda path: fk.solve(X, Y, plot=path),
}


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def modes(root):
    return {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in [root, *root.rglob("*")]}


@pytest.mark.parametrize("name", WRITERS)
def test_a_rewritten_output_keeps_its_permissions(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert modes(path) <= {(True, 0o755), (False, 0o644)}
    for each in [path, *path.rglob("*")]:
        each.chmod(0o750 if each.is_dir() else 0o640)
    before = modes(path), path.stat().st_ino
    WRITERS[name](path)
    assert modes(path) == before[0] and path.stat().st_ino != before[1]


@pytest.mark.parametrize("folder", [False, True])
def test_a_draft_is_private(tmp_path, folder):
    path = tmp_path / "out"
    (path.mkdir if folder else path.touch)()
    with replacing(path, folder=folder) as draft:
        assert not draft.stat().st_mode & 0o077


@pytest.mark.parametrize("allowed", [True, False])
def test_the_group_is_kept_or_else_loses_its_rights(tmp_path, monkeypatch, allowed):
    groups = {os.getegid() + 1} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("This user has one group.")

    def refuse(*_):
        raise PermissionError

    fk.solve(X, Y, out=(path := tmp_path / "beta.npy"))
    os.chown(path, -1, group := min(groups))
    path.chmod(0o660)
    if not allowed:
        monkeypatch.setattr(os, "chown", refuse)
    fk.solve(X, Y, out=path)
    assert (path.stat().st_gid == group, modes(path)) == (allowed, {(False, 0o660 if allowed else 0o600)})


def one_dataset(name):
    def make(path):
        with h5py.File(path, "w") as file:
            file[name] = X

    return make


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("model.h5", one_dataset("embeddings")),
        ("model.h5", lambda path: path.write_text("notes")),
        ("beta.h5", one_dataset("beta")),
        ("beta.h5", WRITERS["model.h5"]),
        ("beta.h5", WRITERS["p.h5"]),
        ("p.h5", WRITERS["beta.h5"]),
        ("beta.zarr", WRITERS["p.h5"]),
        ("beta.mat", lambda path: scipy.io.savemat(path, {"beta": X})),
        ("p.parquet", lambda path: pd.DataFrame({"prediction": Y}).to_parquet(path)),
        ("p.parquet", lambda path: parquet.write_table(arrow.table({"prediction": Y}), path)),
        *(
            (name, lambda path: path.write_bytes(b"PK\3\4 a workbook"))
            for name in ("beta.npy", "beta.csv", "coefficients.csv", "history.csv", "plot.png")
        ),
        ("history.csv", lambda path: path.write_bytes(b"%PDF-1.4\n")),
    ],
)
def test_a_file_of_another_kind_is_left_as_it_is(tmp_path, name, make):
    def contents():
        return {each: each.read_bytes() for each in tmp_path.rglob("*") if each.is_file()}

    make(path := tmp_path / name)
    before = contents()
    with pytest.raises(fk.InputError, match="Cannot write"):
        WRITERS[name](path)
    assert contents() == before


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"é{row}" for row in range(3000)]),
        pd.Index(np.arange(3000, dtype=np.int16) * 3),
        pd.date_range("2020-01-01", periods=3000, freq="h"),
    ],
)
def test_parquet_of_several_row_groups_keeps_labels_values_and_gaps(tmp_path, index):
    values = np.random.default_rng(1).standard_normal((3000, 600))
    values[::7] = np.nan
    frame = pd.DataFrame({"x": np.ones(3000)}, index.rename("id"))
    levels = open_source(frame, "U", Workspace(2**24)).about.row_labels
    table = tables.OutputTable(levels, [f"y{j}" for j in range(600)], np.array_split(values, 11))
    tables.write_table(path := tmp_path / "p.parquet", table)
    assert parquet.read_metadata(path).num_row_groups == 3
    assert parquet.read_table(path, columns=["y5"])["y5"].null_count == len(values[::7])
    frame = pd.read_parquet(path)
    assert frame.pop("id").tolist() == index.tolist()
    np.testing.assert_array_equal(frame, values)


def test_a_wide_parquet_table_takes_no_more_memory_than_it_asks_for(tmp_path):
    program = """
import numpy as np, pyarrow.parquet
from fkaczmarz import machine
from fkaczmarz.io.write.tables import OutputTable, write_table
before = machine.peak_memory()
write_table("p.parquet", OutputTable((), [f"y{j}" for j in range(2000)], [np.zeros((50, 2000))] * 120))
print(machine.peak_memory() - before)
"""
    used = int(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path))
    assert used < tables.parquet_writer_bytes(2000, 6000)


@pytest.mark.parametrize(
    "values",
    [
        np.array(["1960-01-02", "NaT", "2020-03-04"], "M8[D]"),
        np.array(["1960-01-02T03:04:05.000000006", "NaT"], "M8[ns]"),
        np.array([True, False, True] * 3),
        np.array([1, 2**64 - 1], np.uint64),
        np.array([1.5, np.nan, np.inf], np.float32),
    ],
)
def test_a_parquet_column_is_what_pyarrow_makes_of_it(values):
    expected = arrow.array(values, from_pandas=True)
    assert tables._arrow_array(values, arrow.from_numpy_dtype(values.dtype)).equals(expected)


def test_an_access_control_list_is_kept(tmp_path):
    # The owner, the user 1234, the group, the mask and the others. Only the first two may read.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    fk.solve(X, Y, out=(path := tmp_path / "beta.npy"))
    try:
        os.setxattr(path, "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("This file system has no such lists.")
    fk.solve(X, Y, out=path)
    assert os.getxattr(path, "system.posix_acl_access") == acl
