"""The workloads: factors shaped like real ones, and the paper's Gaussian problem."""

from dataclasses import dataclass, replace

GRAM, DASK, STREAMED_LSMR, LSMR_IN_MEMORY = "Gram loop", "dask", "streamed LSMR", "LSMR in memory"
SCANNER = "Gram loop, threaded scanner"


@dataclass(frozen=True)
class Factors:
    """U is m × k and V is k × n, or absent when n is 0. ``kind`` names a generator in datasets.py."""

    name: str
    kind: str
    m: int
    k: int
    n: int
    dtype: str
    #: The files that U is saved as. A name says the format.
    files: tuple[str, ...]

    @property
    def folder(self) -> str:
        return f"{self.name}-{self.m}"


@dataclass(frozen=True)
class Workload:
    title: str
    factors: Factors
    u: str
    consistent: bool = False
    #: The peers that can be the fastest on it, and those that are only run on request.
    peers: tuple[str, ...] = (GRAM,)
    others: tuple[str, ...] = ()
    #: It is run only when it is named.
    on_request: bool = False
    #: The cap that it needs, in place of the usual one.
    memory: str = ""

    @property
    def v(self) -> str | None:
        return "v.npy" if self.factors.n else None

    @property
    def y(self) -> str:
        return "y_consistent.npy" if self.consistent else "y.npy"

    @property
    def truth(self) -> str:
        return "beta_consistent.npy" if self.consistent else "beta_true.npy"

    def shrunk(self, times: int) -> "Workload":
        """The same with ``times`` fewer rows."""
        return replace(self, factors=replace(self.factors, m=self.factors.m // times))


_RECOMMENDER = Factors("recommender", "correlated", 5_000_000, 100, 50_000, "float32", ("u.npy", "u.parquet"))
_EMBEDDINGS = Factors("embeddings", "correlated", 2_000_000, 384, 5000, "float32", ("u.zarr",))
_CELLS = Factors("cells", "correlated", 4_000_000, 50, 20_000, "float32", ("u_zstd.zarr", "u_gzip.h5"))
_CORRELATED = Factors("correlated", "correlated", 1_000_000, 1000, 10_000, "float64", ("u.zarr",))
_SPARSE = Factors("sparse", "counts", 1_000_000, 2000, 0, "float64", ("u.npz",))
_GAUSSIAN = Factors("gaussian", "gaussian", 1_000_000, 1000, 10_000, "float64", ("u.zarr",))
_NMF = Factors("nmf", "wine", 1_000_000, 8, 11, "float32", ("u.npy",))
_YELP = Factors("yelp", "graded", 100_000, 5000, 10_000, "float32", ("u.npy",))
_LSMR = (STREAMED_LSMR, LSMR_IN_MEMORY)

WORKLOADS = {
    "recommender": Workload("Recommender", _RECOMMENDER, "u.npy"),
    "recommender-parquet": Workload("Recommender, Parquet", _RECOMMENDER, "u.parquet", peers=(GRAM, SCANNER)),
    "embeddings": Workload("Embeddings", _EMBEDDINGS, "u.zarr", peers=(GRAM, DASK)),
    "cells-zarr": Workload("Cells, zstd Zarr", _CELLS, "u_zstd.zarr", peers=(GRAM, DASK)),
    "cells-hdf5": Workload("Cells, gzip HDF5", _CELLS, "u_gzip.h5"),
    "correlated": Workload("Correlated", _CORRELATED, "u.zarr", peers=(GRAM, DASK)),
    "correlated-consistent": Workload("Correlated, consistent", _CORRELATED, "u.zarr", True, (GRAM, DASK)),
    "sparse": Workload("Sparse", _SPARSE, "u.npz", peers=(LSMR_IN_MEMORY,)),
    "sparse-tall": Workload(
        "Sparse, ten times the rows",
        replace(_SPARSE, m=10_000_000),
        "u.npz",
        peers=(LSMR_IN_MEMORY,),
        on_request=True,
    ),
    "gaussian": Workload("Gaussian", _GAUSSIAN, "u.zarr", peers=(GRAM, DASK), others=_LSMR),
    "gaussian-consistent": Workload("Gaussian, consistent", _GAUSSIAN, "u.zarr", True, (GRAM, DASK), _LSMR),
    "nmf": Workload("NMF of wine", _NMF, "u.npy", on_request=True),
    "yelp": Workload("Yelp's size", _YELP, "u.npy", on_request=True, memory="3GB"),
}
