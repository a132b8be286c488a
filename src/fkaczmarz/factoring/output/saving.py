"""Writing a factor store: the labels, the small arrays, and U in one more pass. docs/factoring.md has the format."""

import json
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from fkaczmarz.arrays import KB, Array, DType, double, norms
from fkaczmarz.design.passes.kernels import Product
from fkaczmarz.errors import InputError
from fkaczmarz.factoring.pca.driver import Components
from fkaczmarz.factoring.pca.plan import CHUNK_BYTES, score_spans
from fkaczmarz.factoring.pca.problem import SvdProblem
from fkaczmarz.io.arrays.factor_store import (
    DIMENSIONS,
    FORMAT_VERSION,
    MANIFEST_KEY,
    TEXT,
    TIMES,
    label_bytes,
)
from fkaczmarz.io.arrays.packed import Part, manifest_digest
from fkaczmarz.io.digest import Digest
from fkaczmarz.io.labels.base import BATCH, Axis, Labels, as_text
from fkaczmarz.io.labels.keys import in_batches
from fkaczmarz.io.scratch import require_space
from fkaczmarz.io.store import Store
from fkaczmarz.io.write.group import GroupWriter, row_chunks
from fkaczmarz.runtime.runtime import Runtime


class Saver:
    """Writes the factors of an m × n matrix through ``writer``."""

    def __init__(self, writer: GroupWriter, x: Store, wanted: int) -> None:
        """Refuses at once if the disk cannot take ``wanted`` components."""
        self._writer, self._lengths = writer, dict(zip(("sample", "feature"), x.shape, strict=True))
        self._regrouped_by = list(x.about.regrouped_by)
        self._arrays: dict[str, Any] = {}
        self._labels: dict[str, list[dict[str, Any]]] = {"sample": [], "component": [], "feature": []}
        needed = (sum(x.shape) * wanted + 2 * x.shape[1]) * double(x.dtype).itemsize + 64 * KB
        require_space(writer.folder or ".", needed, "choose another `out`")

    def labels(self, dimension: str, axis: Axis) -> None:
        """Copy the labels of X's rows or columns. A single level becomes the dimension's own coordinate."""
        for number, level in enumerate(axis, 1):
            name = dimension if len(axis) == 1 else f"{dimension}_{number}"
            kind, digest = _stored_kind(level), Digest()
            attributes = {"long_name": level.title} if level.title else {}
            attributes |= (
                {"units": TIMES[kind][1], "calendar": "proleptic_gregorian"} if kind in TIMES else {}
            )
            dtype = "int64" if kind in TIMES else TEXT if kind == "text" else kind
            length = self._lengths[dimension]
            part = Part((length,), (min(length, BATCH),), dtype)
            batches = _stored_labels(level, kind, digest)
            self._writer.write(name, part, batches, dimensions=(dimension,), attributes=attributes)
            entry = {
                "array": name,
                "title": level.title,
                "weak": level.weak,
                "excluded": level.excluded,
                "kind": kind,
                "digest": str(digest),
            }
            self._labels[dimension].append(entry)

    def factors(self, runtime: Runtime, problem: SvdProblem, found: Components) -> None:
        """Write every array. Raises ``Stop`` at a limit."""
        columns, spectrum = found.columns, found.spectrum
        small = {
            "v": spectrum.vectors.T.conj(),
            "singular_values": found.singular_values,
            "explained_variance_ratio": found.shares,
            "mean": columns.mean,
            "scale": columns.scale,
        }
        for name, values in small.items():
            if values is not None:
                self._array(name, values.shape, values.dtype, [values])
        del small
        shape = problem.x.shape[0], len(spectrum.values)
        runtime.announce("writing U")
        with closing(_scores(runtime, problem, found)) as blocks:
            self._array("u", shape, spectrum.vectors.dtype, blocks)

    def finish(self, report: dict[str, Any]) -> None:
        manifest = {
            "format_version": FORMAT_VERSION,
            "arrays": self._arrays,
            "labels": self._labels,
            "regrouped_by": self._regrouped_by,
            "report": report,
        }
        self._writer.finish({MANIFEST_KEY: json.dumps(manifest | {"digest": manifest_digest(manifest)})})

    def _array(self, name: str, shape: tuple[int, ...], dtype: DType, blocks: Iterable[Array]) -> None:
        """Write the array ``name`` from consecutive ``blocks`` of rows, and list it in the manifest."""
        part = row_chunks(shape, dtype, CHUNK_BYTES)
        levels = [
            each["array"] for side in DIMENSIONS[name] for each in self._labels[side] if each["array"] != side
        ]
        attributes = {"coordinates": " ".join(levels)} if levels else {}
        checksums = self._writer.write(name, part, blocks, dimensions=DIMENSIONS[name], attributes=attributes)
        self._arrays[name] = asdict(part) | {"checksums": [f"{each:016x}" for each in checksums]}


def _scores(runtime: Runtime, problem: SvdProblem, found: Components) -> Generator[Array, None, None]:
    """The rows of U = A V*. The norms of its columns are a last check of the singular values, on every row."""
    columns, spectrum = found.columns, found.spectrum
    job, lengths = Product(spectrum.vectors * columns.weights[:, None]), np.zeros(len(spectrum.values))
    with closing(runtime.stream(job, columns.rows, score_spans(problem.x, problem.wanted))) as results:
        for _, block in results:
            lengths = np.hypot(lengths, norms(block))
            yield block if columns.to_user == 1 else block * columns.to_user
    allowed = np.maximum(problem.request.tol * spectrum.values, 2 * (spectrum.truncation + spectrum.rounding))
    if not (np.abs(lengths - spectrum.values) <= allowed).all():
        raise InputError(
            f"The last pass over {problem.x.titled('X')} disagrees with the earlier ones, so it changed while it was "
            "read. Nothing was written. Run it again on a source that stays the same, without an old `checkpoint`."
        )


def _stored_kind(level: Labels) -> str:
    """How labels are saved: as "int64", "uint64", "float64", "time", "time_ns" or "text"."""
    kinds = set(map(_kind_of, level.read()))
    if kinds == set(TIMES):
        return "time_ns"
    return kinds.pop() if len(kinds) == 1 else "text"


def _kind_of(batch: Array) -> str:
    dtype = batch.dtype
    # Microseconds reach further, and every reader takes them.
    if dtype == "M8[ns]" and (batch.view(np.int64) % 1000)[~np.isnat(batch)].any():
        return "time_ns"
    if dtype.kind in "iu":
        return "uint64" if dtype == np.uint64 else "int64"
    return {"f": "float64", "M": "time"}.get(dtype.kind, "text")


def _stored_labels(level: Labels, kind: str, digest: Digest) -> Iterator[Array]:
    """Yield batches of labels in the type that ``kind`` is saved as, and add them to ``digest``."""
    for batch in in_batches(level):
        if kind == "text":
            # HDF5 holds neither a NUL nor half of a surrogate pair.
            texts = (label.replace("\0", "").encode(errors="backslashreplace") for label in as_text(batch))
            stored = np.array([text.decode() for text in texts], object)
        else:
            stored = batch.astype(TIMES[kind][0]).view(np.int64) if kind in TIMES else batch.astype(kind)
        digest.add(label_bytes(stored))
        yield stored
