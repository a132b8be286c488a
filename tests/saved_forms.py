"""Every way in which a user may hand over a matrix, each written by the format's usual library."""

import gzip
import json
import shutil
import warnings
from dataclasses import replace
from itertools import pairwise

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy
import scipy.io
import scipy.sparse as sp
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

from fkaczmarz.checks import Checks
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source

ROOMY, TIGHT = Workspace(2**26), Workspace(2**10)
#: Each takes a matrix and a folder, and returns a source.
FORMS = {}
#: Those whose formats have no complex numbers in double precision.
REAL_ONLY = set()


AS_IS = replace(ROOMY, checks=Checks(as_is=True))


def opened(source, workspace=ROOMY, role="any"):
    return open_source(source, "U", workspace, role)


def read(source, workspace=ROOMY, role="any"):
    with opened(source, workspace, role) as store:
        return store.rows(0, store.shape[0])


def form(name, file, save, inside=""):
    def make(matrix, folder):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            save(folder / file, matrix)
        return f"{folder / file}::{inside}" if inside else folder / file

    FORMS[name] = make


def swapped(matrix):
    return matrix.astype(matrix.dtype.newbyteorder(">"))


def save_zarr(path, matrix, chunks=(8, 5), **options):
    zarr.create_array(path, data=matrix, chunks=chunks, config={"write_empty_chunks": True}, **options)


def save_nested(path, matrix, **options):
    """Zarr v2 with keys such as 0/1, as NestedDirectoryStore wrote it before metadata recorded the separator."""
    save_zarr(path, matrix, zarr_format=2, chunk_key_encoding={"name": "v2", "separator": "/"}, **options)
    metadata = json.loads((path / ".zarray").read_text())
    del metadata["dimension_separator"]
    (path / ".zarray").write_text(json.dumps(metadata))
    return path


def save_hdf5(path, matrix, name="U", **options):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=matrix, **options)


def save_zipped(path, matrix, **options):
    with zarr.storage.ZipStore(path, mode="w") as store:
        save_zarr(store, matrix, **options)


def save_zipped_folder(path, matrix):
    save_zarr(path.with_name("inner.zarr"), matrix, compressors=None)
    shutil.make_archive(path.with_suffix(""), "zip", path.parent, "inner.zarr")


def save_anndata(root, matrix, layout):
    sparse = sp.coo_array(matrix).asformat(layout)
    group = root.create_group("X")
    group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": list(matrix.shape)})
    for key in ("data", "indices", "indptr"):
        if isinstance(root, h5py.File):
            group.create_dataset(key, data=getattr(sparse, key), chunks=(7,), compression="gzip")
        else:
            group.create_array(key, data=getattr(sparse, key), chunks=(50,))


def save_h5ad(path, matrix, layout):
    with h5py.File(path, "w") as file:
        save_anndata(file, matrix, layout)


def save_matlab_73(path, matrix, **options):
    values = np.ascontiguousarray(matrix.T)
    if matrix.dtype.kind == "c":
        values = values.view([("real", "f8"), ("imag", "f8")])
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("U", data=values, **options).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_gzipped_market(path, matrix):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(matrix))


def scrambled(matrix):
    """The same matrix with every entry split in two halves, in random order."""
    entries = sp.coo_array(matrix)
    order = np.random.default_rng(0).permutation(2 * entries.nnz) % entries.nnz
    return sp.coo_array((entries.data[order] / 2, (entries.row[order], entries.col[order])), matrix.shape)


def mapped(matrix, folder):
    np.save(folder / "map.npy", matrix)
    return np.load(folder / "map.npy", mmap_mode="r")


form("npy", "u.npy", np.save)
form("npy fortran", "u.npy", lambda p, a: np.save(p, np.asfortranarray(a)))
form("npy big-endian", "u.npy", lambda p, a: np.save(p, swapped(a)))
form("npz", "u.npz", lambda p, a: np.savez(p, U=a, other=a + 1), "U")
form("npz compressed", "u.npz", lambda p, a: np.savez_compressed(p, U=np.asfortranarray(a), note="text"))
for layout in ("csr", "csc", "coo", "dia", "bsr"):
    form(f"npz {layout}", "u.npz", lambda p, a, f=layout: sp.save_npz(p, sp.coo_array(a).asformat(f)))
    FORMS[f"scipy {layout}"] = lambda a, _, f=layout: sp.coo_matrix(a).asformat(f)
form("npz blocks", "u.npz", lambda p, a: sp.save_npz(p, sp.bsr_array(a, blocksize=(2, 3)), compressed=False))
form("npz duplicates", "u.npz", lambda p, a: sp.save_npz(p, scrambled(a)))
for name, options in {
    "zstd": {},
    "bare rows": {"chunks": (8, 12), "compressors": None},
    "bare tiles": {"compressors": None},
    "bare columns": {"chunks": (46, 1), "compressors": None},
    "one chunk": {"chunks": (46, 12)},
    "blosc": {"compressors": BloscCodec()},
    "gzip": {"compressors": GzipCodec()},
    "crc32c": {"compressors": [GzipCodec(), Crc32cCodec()]},
    "sharded": {"shards": (16, 10)},
    "bare sharded": {"shards": {"shape": (16, 10), "index_location": "start"}, "compressors": None},
    "sharded crc32c": {"shards": (16, 10), "compressors": Crc32cCodec()},
    "blosc crc32c": {"compressors": [Crc32cCodec(), BloscCodec()]},
    "transposed": {"filters": TransposeCodec(order=(1, 0))},
    "bare transposed": {"filters": TransposeCodec(order=(1, 0)), "compressors": None},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "v2": {"zarr_format": 2},
    "v2 fortran": {"zarr_format": 2, "order": "F", "compressors": {"id": "zlib"}},
    "v2 bare fortran": {"zarr_format": 2, "order": "F", "compressors": None},
    "v2 lzma": {"zarr_format": 2, "compressors": {"id": "lzma"}},
}.items():
    form(f"zarr {name}", "u.zarr", lambda p, a, o=options: save_zarr(p, a, **o))
form("zarr in group", "g.zarr", lambda p, a: save_zarr(p, a, name="factors/U"), "/factors/U")
form("zarr alone in group", "g.zarr", lambda p, a: save_zarr(p, a, name="U", zarr_format=2))
form("zarr zipped", "u.zip", save_zipped)
form("zarr zipped bare", "u.zarr.zip", lambda p, a: save_zipped(p, a, compressors=None, name="U"))
form("zarr zipped folder", "u.zip", save_zipped_folder)
form("zarr anndata", "a.zarr", lambda p, a: save_anndata(zarr.open_group(p, mode="w"), a, "csr"))
form("hdf5", "u.h5", save_hdf5)
form("hdf5 nested", "u.h5", lambda p, a: save_hdf5(p, a, "factors/U", chunks=(8, 5)), "/factors/U")
form("hdf5 gzip", "u.h5", lambda p, a: save_hdf5(p, a, chunks=(8, 5), compression="gzip", shuffle=True))
form("hdf5 big-endian", "u.h5", lambda p, a: save_hdf5(p, swapped(a)))
form("hdf5 by content", "u.bin", save_hdf5)
form("h5ad csr", "a.h5ad", lambda p, a: save_h5ad(p, a, "csr"))
form("h5ad csc", "a.h5ad", lambda p, a: save_h5ad(p, a, "csc"), "X")
form("matlab 5", "u.mat", lambda p, a: scipy.io.savemat(p, {"note": "text", "U": a}))
form("matlab 7", "u.mat", lambda p, a: scipy.io.savemat(p, {"V": a.T, "U": a}, do_compression=True), "U")
form("matlab sparse", "u.mat", lambda p, a: scipy.io.savemat(p, {"U": sp.csc_array(a)}, do_compression=True))
form("matlab 7.3", "u.mat", save_matlab_73)
form("matlab 7.3 chunked", "u.mat", lambda p, a: save_matlab_73(p, a, chunks=(5, 8)))
form("matlab 7.3 gzip", "u.mat", lambda p, a: save_matlab_73(p, a, chunks=(5, 8), compression="gzip"))
form("matrix market array", "u.mtx", scipy.io.mmwrite)
form("matrix market gzip", "u.mtx.gz", save_gzipped_market)
form("savetxt", "u.txt", lambda p, a: np.savetxt(p, a, header="two\nlines"))
form("savetxt gzip", "u.csv.gz", lambda p, a: np.savetxt(p, a, delimiter=","))
form("pandas csv", "u.csv", lambda p, a: pd.DataFrame(a).to_csv(p))
form("pandas tsv", "u.tsv", lambda p, a: pd.DataFrame(a).add_prefix("x").to_csv(p, sep="\t", index=False))
FORMS |= {
    "array": lambda a, _: a,
    "array fortran": lambda a, _: np.asfortranarray(a),
    "array big-endian": lambda a, _: swapped(a),
    "list": lambda a, _: a.tolist(),
    "unmasked": lambda a, _: np.ma.array(a, mask=False),
    "memmap": mapped,
    "memmap fortran": lambda a, folder: mapped(np.asfortranarray(a), folder),
    "memmap slice": lambda a, folder: mapped(np.vstack([a + 1] * 20 + [a]), folder)[20 * len(a) :],
    "memmap strided": lambda a, folder: mapped(np.repeat(a, 2, axis=1), folder)[:, ::2],
    "zarr.Array": lambda a, folder: zarr.create_array(folder / "u.zarr", data=a, chunks=(8, 5)),
    "zarr.Array in memory": lambda a, _: zarr.create_array({}, data=a, chunks=(8, 5)),
    "h5py.Dataset": lambda a, folder: h5py.File(folder / "u.h5", "w").create_dataset("U", data=a),
    "dask": lambda a, _: da.from_array(a, chunks=((20, 3, 23), (5, 7))),
    "scipy duplicates": lambda a, _: scrambled(a),
    "scipy lil": lambda a, _: sp.lil_array(a),
    "DataFrame": lambda a, _: pd.DataFrame(a),
}


def as_lists(matrix):
    offsets = np.arange(len(matrix) + 1, dtype="i4") * matrix.shape[1]
    return pa.ListArray.from_arrays(offsets, matrix.ravel())


def named(matrix):
    return pd.DataFrame(matrix).add_prefix("f")


def save_spark(folder, table, parts=3, **options):
    """A folder as Spark leaves it, with a part that has no rows."""
    folder.mkdir()
    edges = [0, *np.linspace(0, len(table), parts + 1).astype(int)]
    for index, (low, high) in enumerate(pairwise(edges)):
        name = f"part-{index:05}-7d3c-c000.snappy.parquet"
        pq.write_table(table[low:high], folder / name, store_schema=False, **options)
        (folder / f".{name}.crc").write_bytes(b"crc\0")
    (folder / "_SUCCESS").touch()


def in_parts(forms, count):
    """A maker of parts, in each of ``forms`` in turn."""

    def make(matrix, folder):
        sources = []
        for index, rows in enumerate(np.array_split(matrix, count)):
            (folder / f"part{index}").mkdir()
            sources.append(FORMS[forms[index % len(forms)]](rows, folder / f"part{index}"))
        return sources

    return make


def by_pattern(name, count, pattern):
    return lambda a, folder: in_parts([name], count)(a, folder) and f"{folder}/part*/{pattern}"


def backed(matrix, folder):
    anndata.AnnData(sp.csr_matrix(matrix)).write_h5ad(folder / "a.h5ad")
    return anndata.read_h5ad(folder / "a.h5ad", backed="r")


def with_scores(matrix):
    scores = named(matrix).rename(index=lambda row: f"cell{row}")
    return anndata.AnnData(obs=scores[[]], obsm={"scores": scores})


FORMS |= {
    "npy parts": by_pattern("npy", 11, "u.npy"),
    "many hdf5 parts": by_pattern("hdf5", 23, "*.h5::U"),
    "csv parts": by_pattern("pandas tsv", 3, "u.tsv"),
    "sparse parts": in_parts(["npz csr", "npz csc"], 3),
    "mixed parts": in_parts(["zarr zstd", "npy fortran", "npz csr", "savetxt", "matlab 7"], 5),
    "DataFrame of arrays": lambda a, _: pd.DataFrame({"features": list(a)}),
    "Series of lists": lambda a, _: pd.Series(a.tolist()),
    "AnnData": lambda a, _: anndata.AnnData(a),
    "AnnData backed": backed,
    "AnnData backed X": lambda a, folder: backed(a, folder).X,
}
form("h5ad frame", "a.h5ad", lambda p, a: with_scores(a).write_h5ad(p), "obsm/scores")
form("zarr anndata frame", "a.zarr", lambda p, a: with_scores(a).write_zarr(p), "obsm/scores::f0:f11")
_complex_too = set(FORMS)
form(
    "parquet pandas",
    "u.parquet",
    lambda p, a: named(a).rename(index="r{}".format).to_parquet(p, row_group_size=9),
)
form("parquet polars", "u.parquet", lambda p, a: pl.DataFrame({"features": a}).write_parquet(p))
form(
    "parquet spark", "als", lambda p, a: save_spark(p, pa.table({"id": range(len(a)), "x": as_lists(a)})), "x"
)
form("feather", "u.feather", lambda p, a: named(a).to_feather(p, chunksize=9))
form("arrow polars", "u.arrow", lambda p, a: pl.DataFrame({"features": a}).write_ipc(p))
form("arrow stream", "u", lambda p, a: pl.DataFrame(a, orient="row").write_ipc_stream(p, compression="zstd"))
form("csv lists", "u.csv", lambda p, a: pd.DataFrame({"x": a.tolist()}).to_csv(p))
form("safetensors", "m.safetensors", lambda p, a: safetensors.numpy.save_file({"b": a[0], "w": a}, p))
FORMS |= {
    "parquet parts": by_pattern("parquet pandas", 3, "*.parquet"),
    "polars": lambda a, _: pl.DataFrame(a, orient="row"),
    "polars lists": lambda a, _: pl.Series(a.tolist()),
    "polars arrays": lambda a, _: pl.DataFrame({"x": a}),
    "pyarrow": lambda a, _: pa.Table.from_pandas(named(a)),
    "pyarrow lists": lambda a, _: pa.chunked_array([as_lists(a)[:7], as_lists(a)[7:]]),
    "pyarrow tensors": lambda a, _: pa.record_batch({"x": pa.FixedShapeTensorArray.from_numpy_ndarray(a)}),
    "DataFrame of Arrow lists": lambda a, _: pa.table({"x": as_lists(a)}).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
}
REAL_ONLY |= set(FORMS) - _complex_too
