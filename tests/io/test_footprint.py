"""What opening and scanning cost a fresh process, in memory and in imports."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from saved_forms import FORMS, save_zarr

WORKSPACE = 8 * 2**20
SCAN = """
import json, re, sys
import numpy as np
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source

def memory(field):
    return 1024 * int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1])

def scan(source):
    source = np.load(source[4:], mmap_mode="r") if source.startswith("map:") else source
    with open_source(source, "U", Workspace(int(sys.argv[1]))) as store:
        opening = memory("VmHWM")
        total = sum(float(block.sum()) for _, block in store.scan(0, store.shape[0], 100))
        return total, opening, store.scan_bytes

scan(sys.argv[2])
before = memory("VmRSS")
total, opening, planned = scan(sys.argv[3])
print(json.dumps({
    "total": total, "opening": opening - before, "scanning": memory("VmHWM") - before - planned,
    "modules": list(sys.modules),
}))
"""


def measure(small, large):
    """``small`` is read first, so that libraries are loaded before memory is counted."""
    command = [sys.executable, "-c", SCAN, str(WORKSPACE), str(small), str(large)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def save_table(matrix, folder):
    line = ",".join(map(str, matrix[0])) + "\n"
    (folder / "u.csv").write_text(line * len(matrix))
    return folder / "u.csv"


def save_market(matrix, folder):
    scipy.io.mmwrite(folder / "u.mtx", sp.csc_array(matrix[:, ::4]))
    return folder / "u.mtx"


def save_one_chunk(matrix, folder):
    save_zarr(folder / "u.zarr", matrix, chunks=matrix.shape, compressors=None)
    return folder / "u.zarr"


STREAMED = {
    "csv": save_table,
    "matrix market": save_market,
    "zarr one bare chunk": save_one_chunk,
    "memmap": lambda matrix, folder: f"map:{FORMS['npy'](matrix, folder)}",
} | {form: FORMS[form] for form in ("npz compressed", "npz csc", "matlab 7", "matlab sparse", "arrow polars")}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("form", STREAMED)
def test_streamed_within_the_workspace(form, tmp_path):
    matrix = np.tile(np.arange(1.0, 101), (20_000, 1))
    (tmp_path / "small").mkdir()
    found = measure(STREAMED[form](matrix[:9], tmp_path / "small"), STREAMED[form](matrix, tmp_path))
    assert found["total"] == (matrix[:, ::4] if form == "matrix market" else matrix).sum()
    assert max(found["opening"], found["scanning"]) <= WORKSPACE


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_plain_formats_load_no_heavy_library(tmp_path):
    sources = [FORMS[form](np.ones((46, 12)), tmp_path) for form in ("npy", "zarr zstd")]
    assert not {"zarr", "h5py", "pandas", "dask", "scipy.sparse"} & set(measure(*sources)["modules"])
