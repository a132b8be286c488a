"""Every reader serves the same rectangles as the clean array that was saved."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from saved_forms import FORMS, REAL_ONLY, ROOMY, TIGHT, opened, read

pytestmark = pytest.mark.filterwarnings("error")


def clean(dtype):
    generator = np.random.default_rng(1)
    matrix = generator.standard_normal((46, 12)).astype(dtype)
    if matrix.dtype.kind == "c":
        matrix += 1j * generator.standard_normal(matrix.shape)
    matrix[generator.random(matrix.shape) < 0.3] = 0
    matrix[[5, 45]] = 0
    return matrix


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def descriptors_on_files():
    return sorted(file.fd for file in psutil.Process().open_files())


@pytest.mark.parametrize(
    ("dtype", "workspace"), [("f8", ROOMY), ("c16", TIGHT)], ids=["real", "complex-spilled"]
)
@pytest.mark.parametrize("form", FORMS)
def test_reader_conforms(form, dtype, workspace, tmp_path):
    matrix = clean("f8" if form in REAL_ONLY else dtype)
    source = FORMS[form](matrix, tmp_path)
    if form in ("scipy lil", "scipy dia", "scipy bsr"):
        workspace = ROOMY
    is_path = isinstance(source, str | os.PathLike)
    before, descriptors = snapshot(tmp_path), descriptors_on_files()
    with opened(source, workspace, "matrix") as store:
        assert (store.shape, store.dtype, store.vector, store.about.warnings) == (
            matrix.shape,
            matrix.dtype,
            False,
            [],
        )
        assert store.position(3, 4) == (3, 4)
        store.verify()

        def rectangle(box):
            top, bottom, left, right, order = box
            out = np.full((bottom - top, right - left), np.nan, np.complex128, order)
            store.read_into(top, left, out)
            return np.array_equal(out, matrix[top:bottom, left:right])

        boxes = [(0, 46, 0, 12), (7, 33, 2, 11), (45, 46, 0, 12), (0, 46, 11, 12), (8, 16, 5, 10)]
        with ThreadPoolExecutor(3) as pool:
            assert all(pool.map(rectangle, [(*box, order) for box in boxes for order in "CF"]))
        blocks = [(row, block.copy()) for row, block in store.scan(3, 44, 10)]
        assert all(
            len(block) <= 10 and np.array_equal(block, matrix[row:][: len(block)]) for row, block in blocks
        )
        assert sum(len(block) for _, block in blocks) == 41
        assert blocks[0][1].dtype == store.dtype
        indices, taken = np.array([40, 2, 3, 4, 40, 17]), np.empty((6, 7), matrix.dtype)
        store.take_into(indices, 4, taken)
        np.testing.assert_array_equal(taken, matrix[indices, 4:11])
        np.testing.assert_array_equal(store.T.rows(2, 9), matrix.T[2:9])
        address = store.address
    assert set(descriptors_on_files()) <= set(descriptors)
    assert not is_path or snapshot(tmp_path) == before
    if address:
        np.testing.assert_array_equal(read(address), matrix)


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "i8", "u8", "f2", "f4", "c8"])
@pytest.mark.parametrize(
    "form", ["npy", "npz", "zarr zstd", "zarr bare rows", "hdf5", "hdf5 gzip", "DataFrame"]
)
def test_types_are_kept_and_convert_on_reading(form, dtype, tmp_path):
    matrix = np.abs(clean("f8") * 9).astype(dtype)
    with opened(FORMS[form](matrix, tmp_path)) as store:
        assert store.dtype == matrix.dtype
        np.testing.assert_array_equal(store.rows(0, 46, np.dtype("c16")), matrix)


@pytest.mark.parametrize(
    "form",
    ["npy", "npz", "npz coo", "npz csr", "hdf5", "savetxt", "pandas csv", "memmap", "list", "h5py.Dataset"],
)
def test_one_dimension_is_a_column(form, tmp_path):
    vector = clean("f8")[:, 0].copy()
    with opened(FORMS[form](vector, tmp_path), role="vector") as store:
        assert store.vector
        np.testing.assert_array_equal(store.rows(0, 46), vector[:, None])
