import numpy as np
import pytest

from fkaczmarz.arrays import KB, MB
from fkaczmarz.packing.layout import PackRequest, plan_layout, stored_bytes, stored_type

DOUBLE = np.dtype("float64")


def random_request(generator):
    m, k = (int(10 ** generator.uniform(0, top)) for top in (8, 5.5))
    return PackRequest(
        (m, k),
        np.dtype(generator.choice(["float32", "float64", "complex64", "complex128"])),
        columns=generator.random() < 0.8,
        compress=generator.random() < 0.3,
        threads=int(generator.choice([1, 2, 3, 16])),
        scan_bytes=int(10 ** generator.uniform(3, 7)),
        copies=int(generator.choice([0, 3])),
    )


def test_every_plan_fits_is_aligned_and_pads_little():
    generator, planned = np.random.default_rng(0), 0
    for _ in range(1500):
        request, spare = random_request(generator), int(10 ** generator.uniform(7, 10))
        layout = plan_layout(request, spare)
        if layout is None:
            continue
        planned += 1
        assert layout.memory <= spare
        assert layout.band % layout.height == 0
        assert 1 <= layout.workers <= request.threads
        assert layout.height * request.row_bytes <= max(8 * MB, request.row_bytes)
        assert layout.group == 1 or layout.group * layout.band * request.dtype.itemsize <= 4 * MB
        for part in layout.parts.values():
            size = np.prod(part.shape) * np.dtype(part.dtype).itemsize
            assert stored_bytes(part) <= (1.1 if min(request.shape) > 100 else 1.35) * size
        assert plan_layout(request, 2 * spare) is not None
    assert planned > 1000


def test_a_small_matrix_is_one_unpadded_chunk():
    parts = plan_layout(PackRequest((1599, 5), DOUBLE, threads=8), 400 * MB).parts
    assert all(part.chunks == part.shape for part in parts.values())


@pytest.mark.parametrize("threads", [2, 64])
def test_columns_come_in_long_runs_at_the_size_of_the_paper(threads):
    layout = plan_layout(PackRequest((10**6, 10**3), DOUBLE, threads=threads, scan_bytes=MB), 360 * MB)
    assert layout.workers == 2
    assert 7 * MB < layout.height * 8000 <= 8 * MB
    assert layout.band * 8 > 128 * KB
    assert 3 * MB < layout.group * layout.band * 8 <= 4 * MB


@pytest.mark.parametrize("shape", [(2 * 10**7, 20), (10**3, 10**4), (100, 2 * 10**6), (10**9, 10**3)])
def test_thin_wide_and_vast_matrices_fit(shape):
    assert plan_layout(PackRequest(shape, DOUBLE, threads=2, scan_bytes=shape[1] * 8 + MB), 360 * MB)


def test_stored_types_lose_nothing_that_double_precision_holds():
    expected = {"?": "f4", "i2": "f4", "f2": "f4", "f4": "f4", "i4": "f8", "g": "f8", "c8": "c8", "G": "c16"}
    assert {name: stored_type(np.dtype(name)) for name in expected} == expected
