"""What checkpoints and models record about their inputs, so that they are never continued with others."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, double, spans
from fkaczmarz.io.arrays.packed import PackedStore
from fkaczmarz.io.digest import Digest
from fkaczmarz.io.sources import local_paths
from fkaczmarz.io.store import Store, Transposed
from fkaczmarz.solvers.problem.scaled import Problem
from fkaczmarz.solvers.problem.settings import Settings

#: Hashing a larger U would add a pass to every restart, so its files' sizes and times stand in.
LARGEST_HASHED = 1024 * MB
_FACTORED = "--memory (whether k × k matrices fit)"
_ENTRIES = "entries"


def identify(
    problem: Problem, settings: Settings, factored: bool | None, recorded: dict[str, Any]
) -> dict[str, Any]:
    """Keys are worded for the message that says what differs. ``recorded`` is what the checkpoint says, if any.

    ``factored`` is None for a solve that keeps no state of either kind.
    """
    weights, v = problem.rows.weights, problem.v_tall
    return {
        "U": matrix_fingerprint(problem.inputs.u, problem.u, recorded.get("U")),
        "V": v and (_of_entries(v.matrix, recorded.get("V")) or _fingerprint(v.matrix)),
        "y": _fingerprint(problem.y),
        "--weights": None if weights is None else _fingerprint(weights),
        "--method": settings.method,
        "--schedule": settings.schedule,
        "--seed": int(settings.seed),
        "--ridge": float(settings.ridge),
        "--rcond": None if settings.rcond is None else float(settings.rcond),
        _FACTORED: recorded.get(_FACTORED) if factored is None else factored,
    }


def _fingerprint(store: Store) -> str:
    return f"{store.shape} {store.dtype.name} {_content_hash(store)}"


def classes_fingerprint(codes: Store, folds: Store, count: int) -> str:
    """Of each row's class beside its fold. ``count`` is the number of classes or of folds, whichever is larger."""
    dtype, rows = np.min_scalar_type(count), codes.shape[0]
    pairs = (
        np.hstack([codes.rows(*span), folds.rows(*span)]).astype(dtype) for span in spans(0, rows, MB // 4)
    )
    return f"{(rows, 2)} {dtype.name} {Digest(pairs)}"


def _of_entries(store: Store, recorded: str | None) -> str | None:
    """For a sparse matrix. One that is small, or that an earlier version recorded, is hashed as if it were dense."""
    if not store.sparse:
        return None
    if store.nbytes <= LARGEST_HASHED or not (recorded or _ENTRIES).startswith(_ENTRIES):
        return _fingerprint(store)
    digests = [Digest() for _ in range(3)]
    for _, block in store.scan_csr(0, store.shape[0], store.shape[0], MB // 16):
        parts = block.data, block.indices.astype(np.int64), np.diff(block.indptr).astype(np.int64)
        for digest, part in zip(digests, parts, strict=True):
            digest.add(part)
    return f"{_ENTRIES} {store.shape} {store.dtype.name} {' '.join(map(str, digests))}"


def matrix_fingerprint(source: Store, laid_out: Store, recorded: str | None) -> str:
    """Of a matrix that may be too large to hash: ``source``, which passes read as ``laid_out``."""
    if entries := _of_entries(laid_out, recorded):
        return entries
    if source.nbytes <= LARGEST_HASHED:
        return _fingerprint(laid_out)
    base = source.base if isinstance(source, Transposed) and not source.native else source
    if isinstance(base, PackedStore):
        mark = base.manifest["digest"]
    elif base.address and (paths := local_paths(base.address)) and not base.in_memory:
        rows = max(1, min(MB // source.row_bytes, source.shape[0]))
        mark = f"{base.address.partition('::')[2]} {' '.join(map(_stamp, paths))} {_content_hash(laid_out, 0, rows)}"
    else:
        return _fingerprint(laid_out)
    return f"{source.shape} {base is source} {mark}"


def _stamp(root: Path) -> str:
    digest = Digest()
    files = sorted(Path(folder, name) for folder, _, names in os.walk(root) for name in names)
    for path in files if root.is_dir() else [root]:
        status = path.stat()
        digest.add(f"{path.relative_to(root)} {status.st_size} {status.st_mtime_ns}\n".encode())
    return str(digest)


def _content_hash(store: Store, start: int = 0, stop: int | None = None) -> str:
    """A hash of the values in rows [start, stop), whatever the format and the chunks."""
    blocks = store.scan(start, stop or store.shape[0], max(1, MB // store.row_bytes))
    return str(Digest(block for _, block in blocks))


def v_digest(tall: Store) -> str:
    """A hash of the values of V, read from its transpose, whatever its format and its type."""
    dtype, height = double(tall.dtype).newbyteorder("<"), max(1, MB // 2 // tall.row_bytes)
    # Columns that lie a power of 2 apart would evict each other from the cache while they are turned into rows.
    height = min(tall.shape[0], height if height < 32 else height // 32 * 32 + 16)
    rows, blocks = np.empty((height, tall.shape[1]), dtype), tall.scan(0, tall.shape[0], height)
    # Adding zero turns −0 into 0.
    return str(Digest(np.add(block, dtype.type(0), out=rows[: len(block)]) for _, block in blocks))


def digest_of(*arrays: Array) -> str:
    """A hash of small arrays in memory."""
    return str(Digest(Digest([array]).raw for array in arrays))
