import os
import pickle
from functools import reduce

import dask.array
import numpy as np
import pytest
import zarr

from fkaczmarz.api.pack import pack
from fkaczmarz.design.design import Design
from fkaczmarz.errors import DamagedChunkError, InputError
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.runtime.passes import Runner
from packed_stores import EXTENSIONS, listing, matrix, opened, small_chunks, unaided, verified


@pytest.fixture(autouse=True)
def _small_chunks():
    with small_chunks():
        yield


@pytest.fixture(params=EXTENSIONS)
def dest(request, tmp_path):
    return tmp_path / f"u.{request.param}"


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_other_libraries_read_every_array(dest, dtype, compress):
    u = matrix(dtype=dtype)
    wide = u.astype(np.result_type(u, np.float64))
    pack(u, dest, compress=compress, gram=True)
    with unaided(dest) as group:
        assert sorted(group) == ["checksums", "column_norms", "columns", "factor", "row_norms", "rows"]
        np.testing.assert_array_equal(group["rows"][:], u, strict=True)
        np.testing.assert_array_equal(dask.array.from_array(group["columns"]).compute(), u.T, strict=True)
        np.testing.assert_allclose(group["row_norms"][:], np.linalg.norm(wide, axis=1), rtol=1e-14)
        np.testing.assert_allclose(group["column_norms"][:], np.linalg.norm(wide, axis=0), rtol=1e-14)
        factor = group["factor"][:]
    np.testing.assert_array_equal(factor, np.triu(factor))
    np.testing.assert_allclose(factor.conj().T @ factor, wide.conj().T @ wide, atol=1e-9)
    np.testing.assert_array_equal(verified(dest), u)
    assert listing(dest.parent) == [dest.name]


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (700, 1), (5, 600), (700,)])
def test_extreme_shapes(dest, shape):
    u = np.arange(np.prod(shape)).reshape(shape)
    pack(u, dest)
    with unaided(dest) as group:
        np.testing.assert_array_equal(group["columns"][:], u.reshape(len(u), -1).T)
    with opened(dest) as store:
        store.verify_all()
        assert store.vector == (len(shape) == 1)


def test_rows_longer_than_a_tile(tmp_path):
    u = matrix(3, 70_000)
    pack(u, tmp_path / "v.zarr", rows_only=True)
    with opened(tmp_path / "v.zarr") as store:
        assert list(store.parts) == ["rows", "row_norms", "column_norms"]
        np.testing.assert_allclose(store.load("row_norms")[:, 0], np.linalg.norm(u, axis=1), rtol=1e-13)
        np.testing.assert_array_equal(store.load("rows"), u)


def test_transpose_does_not_conjugate(dest, tmp_path):
    u = matrix(dtype="complex128")
    np.save(tmp_path / "t.npy", np.ascontiguousarray(u.T))
    pack(tmp_path / "t.npy", dest, transpose=True)
    np.testing.assert_array_equal(verified(dest), u)


@pytest.mark.parametrize("scale", [1e170, 1e-170])
def test_norms_of_entries_whose_squares_are_out_of_range(tmp_path, scale):
    u = matrix()
    u[7], u[:, 3] = 0, 0
    pack(u * scale, tmp_path / "u.zarr")
    with unaided(tmp_path / "u.zarr") as group:
        np.testing.assert_allclose(group["row_norms"][:] / scale, np.linalg.norm(u, axis=1), rtol=1e-14)
        np.testing.assert_allclose(group["column_norms"][:] / scale, np.linalg.norm(u, axis=0), rtol=1e-14)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "Inf")])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_value_that_is_not_finite_is_refused_by_its_place_in_the_source(dest, value, word, transpose):
    u = matrix()
    u[90, 4] = value
    with pytest.raises(InputError, match=f"{word} at row 90, column 4"):
        pack(u, dest, transpose=transpose)
    assert listing(dest.parent) == []


def test_the_source_is_read_once(dest):
    class Counted(ArrayStore):
        reads = np.zeros(101)

        def scan(self, start, stop, height):
            self.reads[start:stop] += 1
            return super().scan(start, stop, height)

        def read_into(self, row, column, out):
            raise AssertionError

    pack(Counted("U", matrix()), dest, gram=True)
    assert (Counted.reads == 1).all()


def test_progress_runs_to_the_end(dest):
    calls = []
    pack(matrix(), dest, progress=lambda *call: calls.append(call))
    fractions = [fraction for activity, fraction in calls if activity == "Packing"]
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1], len(fractions)) == (0, 1, 4)


def test_a_source_that_was_not_finished_is_refused(tmp_path):
    source = zarr.create_array(tmp_path / "raw.zarr", shape=(20, 3), chunks=(5, 3), dtype="f8")
    source[:5] = 1
    with pytest.raises(InputError, match="3 of 4 chunks"):
        pack(tmp_path / "raw.zarr", tmp_path / "u.zarr")
    assert not (tmp_path / "u.zarr").exists()


@pytest.mark.parametrize("transpose", [False, True])
def test_damage_in_a_packed_source_does_not_get_new_checksums(tmp_path, monkeypatch, transpose):
    pack(matrix(), tmp_path / "old.zarr")
    with unaided(tmp_path / "old.zarr", "r+") as group:
        group["rows"][25, 0] = 1
    monkeypatch.setattr("fkaczmarz.packing.layout._ROW_CHUNK_SIZES", (2400,))
    with pytest.raises(DamagedChunkError, match="rows/c/1/0"):
        pack(tmp_path / "old.zarr", tmp_path / "new.zarr", transpose=transpose)


def test_the_digest_follows_the_content(tmp_path):
    def digest(name, u):
        pack(u, tmp_path / name)
        with opened(tmp_path / name) as store:
            return store.manifest["digest"]

    assert digest("a.zarr", matrix()) == digest("a.h5", matrix()) != digest("b.zarr", matrix(seed=1))


class PicklingRunner(Runner):
    """Runs each span twice, last first, from a pickle and a reopened source, as a cluster may."""

    workers, distributed = 2, True

    def results(self, job, rows, tasks):
        def compute(span):
            with opened(rows.matrix.address) as store:
                return pickle.loads(pickle.dumps(job)).compute(Design(store), *span)

        values = [compute(span) for span in (tasks * 2)[::-1]][::-1]
        yield tasks[-1][1], reduce(job.merge, values[: len(tasks)])


def test_bands_can_be_written_by_other_processes(tmp_path, monkeypatch):
    np.save(tmp_path / "u.npy", matrix())
    monkeypatch.setattr("fkaczmarz.runtime.runtime.open_runner", lambda *_: PicklingRunner())
    monkeypatch.setattr("fkaczmarz.runtime.runtime.preload", lambda *_: None)
    monkeypatch.setattr("fkaczmarz.packing.needs._CLUSTER_BAND", 4096)
    pack(tmp_path / "u.npy", tmp_path / "u.zarr", client=object())
    np.testing.assert_array_equal(verified(tmp_path / "u.zarr"), matrix())


def test_what_workers_cannot_share_is_packed_locally(dest):
    with pytest.warns(UserWarning, match="this machine packs it alone"):
        pack(matrix(), dest, scheduler="tcp://127.0.0.1:1")
    np.testing.assert_array_equal(verified(dest), matrix())


def test_a_store_is_replaced_only_on_request(dest):
    pack(matrix(), dest, gram=True)
    with pytest.raises(InputError, match="overwrite=True"):
        pack(matrix(seed=1), dest)
    np.testing.assert_array_equal(verified(dest), matrix())
    pack(matrix(seed=1), dest, overwrite=True, rows_only=True)
    np.testing.assert_array_equal(verified(dest), matrix(seed=1))
    with unaided(dest) as group:
        assert "factor" not in group


def test_a_store_that_lost_its_manifest_can_be_replaced(tmp_path):
    pack(matrix(), tmp_path / "u.zarr")
    (tmp_path / "u.zarr/zarr.json").write_text("{")
    pack(matrix(seed=1), tmp_path / "u.zarr", overwrite=True)
    np.testing.assert_array_equal(verified(tmp_path / "u.zarr"), matrix(seed=1))


@pytest.mark.parametrize("packed", [False, True])
def test_overwrite_spares_a_users_own_arrays(dest, packed):
    if packed:
        pack(matrix(), dest)
    with unaided(dest, "a") as group:
        group["mine"] = np.arange(3)
    with pytest.raises(InputError, match="left as it is"):
        pack(matrix(), dest, overwrite=True)
    with unaided(dest) as group:
        assert list(group["mine"][:]) == [0, 1, 2]


@pytest.mark.parametrize("inside", ["", "notes.txt"])
def test_overwrite_spares_other_files(dest, inside):
    (dest / inside).parent.mkdir(exist_ok=True)
    (dest / inside).write_text("mine")
    with pytest.raises(InputError, match="not a packed store"):
        pack(matrix(), dest, overwrite=True)
    assert (dest / inside).read_text() == "mine"


def test_the_source_is_never_the_destination(dest):
    pack(matrix(), dest)
    with pytest.raises(InputError, match="would overwrite"):
        pack(f"{dest}::columns", dest, overwrite=True)
    np.testing.assert_array_equal(verified(dest), matrix())


@pytest.mark.parametrize(("name", "message"), [("u.npy", ".zarr or .h5"), ("no/u.zarr", "does not exist")])
def test_bad_destinations(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        pack(matrix(), tmp_path / name)
    assert listing(tmp_path) == []


@pytest.mark.parametrize("compress", [False, True])
def test_free_space_is_checked_first(dest, monkeypatch, compress):
    usage = os.statvfs_result((1, 1, 10**9, 5000, 5000, 0, 0, 0, 0, 255))
    monkeypatch.setattr(os, "statvfs", lambda path: usage)
    calls = []
    with pytest.raises(OSError, match=r"is needed in .*, and 5 kB is free"):
        pack(matrix(), dest, compress=compress, progress=lambda *call: calls.append(call))
    assert calls == listing(dest.parent) == []
