"""Writing a factor store: the labels, the small arrays, and U in one more pass. docs/factoring.md has the format."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from fkaczmarz.arrays import KB, Array, DType, ceil_div, double, norms
from fkaczmarz.errors import InputError
from fkaczmarz.formats.factors import DIMENSIONS, FORMAT_VERSION, TEXT, TIME_UNITS, label_bytes
from fkaczmarz.passes.kernels import Product
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.digest import Digest
from fkaczmarz.storage.labels.base import BATCH, Axis, Labels, as_text
from fkaczmarz.storage.labels.keys import in_batches
from fkaczmarz.storage.packed import Part, checksum, manifest_digest
from fkaczmarz.storage.scratch import require_space
from fkaczmarz.svd.driver import Components
from fkaczmarz.svd.output.writers import GroupWriter
from fkaczmarz.svd.plan import CHUNK_BYTES, score_spans
from fkaczmarz.svd.problem import Problem


class Saver:
    """Writes the factors of an m × n matrix through ``writer``."""

    def __init__(self, writer: GroupWriter, x: Store, wanted: int) -> None:
        """Refuses at once if the disk cannot take ``wanted`` components."""
        self._writer, self._lengths = writer, dict(zip(("sample", "feature"), x.shape, strict=True))
        self._regrouped_by = list(x.regrouped_by)
        self._arrays: dict[str, Any] = {}
        self._labels: dict[str, list[dict[str, Any]]] = {"sample": [], "component": [], "feature": []}
        needed = (sum(x.shape) * wanted + 2 * x.shape[1]) * double(x.dtype).itemsize + 64 * KB
        require_space(writer.folder or ".", needed, "choose another `out`")

    def labels(self, dimension: str, axis: Axis) -> None:
        """Copy the labels of X's rows or columns. A single level becomes the dimension's own coordinate."""
        for number, level in enumerate(axis, 1):
            name = dimension if len(axis) == 1 else f"{dimension}_{number}"
            kind, digest = _kind(level), Digest()
            attributes = {"long_name": level.title} if level.title else {}
            attributes |= {"units": TIME_UNITS, "calendar": "proleptic_gregorian"} if kind == "time" else {}
            dtype = {"text": TEXT, "time": "int64"}.get(kind, kind)
            length = self._lengths[dimension]
            part = Part((length,), (min(length, BATCH),), dtype)
            self._writer.add(name, part, (dimension,), attributes)
            for index, batch in enumerate(in_batches(level)):
                chunk = np.full(part.chunks, "", object) if kind == "text" else np.zeros(part.chunks, dtype)
                chunk[: len(batch)] = _as_stored(batch, kind)
                digest.add(label_bytes(chunk[: len(batch)]))
                self._writer.put(name, (index,), chunk)
            entry = {
                "array": name,
                "title": level.title,
                "weak": level.weak,
                "excluded": level.excluded,
                "kind": kind,
                "digest": str(digest),
            }
            self._labels[dimension].append(entry)

    def factors(self, runtime: Runtime, problem: Problem, found: Components) -> None:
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
        self._writer.finish(manifest | {"digest": manifest_digest(manifest)})

    def _array(self, name: str, shape: tuple[int, ...], dtype: DType, blocks: Iterable[Array]) -> None:
        """Cut ``blocks`` of rows into equal chunks of whole rows."""
        most = max(1, CHUNK_BYTES // (dtype.itemsize * int(np.prod(shape[1:]))))
        part = Part(shape, (ceil_div(shape[0], ceil_div(shape[0], most)), *shape[1:]), dtype.name)
        levels = [
            each["array"] for side in DIMENSIONS[name] for each in self._labels[side] if each["array"] != side
        ]
        self._writer.add(name, part, DIMENSIONS[name], {"coordinates": " ".join(levels)} if levels else {})
        chunk, filled, done = np.zeros(part.chunks, dtype), 0, 0
        checksums: list[str] = []
        for block in blocks:
            while len(block):
                piece, block = block[: len(chunk) - filled], block[len(chunk) - filled :]
                chunk[filled : filled + len(piece)], filled, done = (
                    piece,
                    filled + len(piece),
                    done + len(piece),
                )
                if filled == len(chunk) or done == shape[0]:
                    chunk[filled:] = 0
                    self._writer.put(name, (len(checksums), 0)[: len(shape)], chunk)
                    checksums.append(f"{checksum(chunk[:filled]):016x}")
                    filled = 0
        self._arrays[name] = asdict(part) | {"checksums": checksums}


def _scores(runtime: Runtime, problem: Problem, found: Components) -> Generator[Array, None, None]:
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


def _kind(level: Labels) -> str:
    """How labels are saved: as "int64", "uint64", "float64", "time" or "text"."""
    kinds = {_kind_of(batch.dtype) for batch in level.read()}
    return kinds.pop() if len(kinds) == 1 else "text"


def _kind_of(dtype: DType) -> str:
    if dtype.kind in "iu":
        return "uint64" if dtype == np.uint64 else "int64"
    return {"f": "float64", "M": "time"}.get(dtype.kind, "text")


def _as_stored(batch: Array, kind: str) -> Any:
    if kind == "time":
        return batch.astype("M8[us]").view(np.int64)
    if kind != "text":
        return batch
    # HDF5 holds neither a NUL nor half of a surrogate pair.
    return [label.replace("\0", "").encode(errors="backslashreplace").decode() for label in as_text(batch)]
