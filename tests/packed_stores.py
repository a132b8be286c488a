"""What the tests of packed stores share."""

import subprocess
import sys
import textwrap
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import zarr

from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source
from fkaczmarz.packing import layout

EXTENSIONS = ["zarr", "h5"]


def matrix(m=101, k=13, dtype="float64", seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, m, k))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else 10 * real).astype(dtype)


def opened(source):
    return open_source(source, "U", Workspace(2**26))


def verified(source):
    """The matrix in a packed store, every part of which is whole."""
    with opened(source) as store:
        store.verify_all()
        return store.rows(0, store.shape[0])


@contextmanager
def unaided(path, mode="r"):
    """The store as its format's own library opens it."""
    if path.suffix == ".zarr":
        yield zarr.open_group(path, mode=mode)
    else:
        with h5py.File(path, mode) as file:
            yield file


@contextmanager
def small_chunks():
    """Give ``matrix()`` several bands, of several chunks of each kind, with padding at every edge."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_ROW_CHUNK_SIZES", (2048,))
        patch.setattr(layout, "_COLUMN_CHUNK", 2048)
        patch.setattr(layout, "_COMPRESSED_COLUMN_CHUNK", 2048)
        patch.setattr("fkaczmarz.packing.needs.PackRequest", _narrow_request)
        yield


def _narrow_request(*arguments, **options):
    return layout.PackRequest(*arguments, **options, largest_band=4096)


def start(code, folder):
    """Run ``code`` in a fresh interpreter, in ``folder``, with ``pack`` and ``generate`` imported."""
    imports = "from fkaczmarz.api.generate import generate\nfrom fkaczmarz.api.pack import pack\n"
    return subprocess.Popen(
        [sys.executable, "-c", imports + textwrap.dedent(code)],
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run(code, folder):
    with start(code, folder) as process:
        output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return output


def listing(folder):
    return sorted(path.name for path in folder.iterdir())
