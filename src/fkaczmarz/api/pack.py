"""``pack``: from any source to a store with a row copy, a column copy, norms and checksums."""

import os
from dataclasses import replace
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.formats.sources import local_paths, open_source, source_text, split_source
from fkaczmarz.inputs import remarks
from fkaczmarz.packing.needs import PackOptions, choose_layout, needs_staging
from fkaczmarz.packing.store import open_writer, write_store
from fkaczmarz.runtime.runtime import Progress, Runtime
from fkaczmarz.storage.atomic import require_apart
from fkaczmarz.storage.staging import stage
from fkaczmarz.storage.urls import is_url, redact


def pack(
    source: Any,
    dest: str | os.PathLike[str],
    *,
    memory: int | str | None = None,
    rows_only: bool = False,
    gram: bool = False,
    compress: bool = False,
    transpose: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> None:
    """Write a matrix as a packed store: a row copy, a column copy, norms and checksums.

    Parameters
    ----------
    source : source
        A path, ``PATH::NAME``, a URL or an array object. It is never changed.
    dest : path or URL
        A ``.zarr`` folder, an ``.h5`` file or an s3:// URL. The store appears whole or not at all.
    memory : int or str, optional
        A cap on the peak memory of the process, such as "512MB". The default is a share of what is free.
    rows_only : bool, default False
        Leave out the column copy, which only Kaczmarz steps on columns read.
    gram : bool, default False
        Add the triangular factor that lets later solves take one pass.
    compress : bool, default False
        Compress the chunks, with zstd in Zarr and gzip in HDF5.
    transpose : bool, default False
        Pack the plain transpose of ``source``.
    overwrite : bool, default False
        Replace an earlier packed store. Nothing else is ever replaced.
    threads : int, optional
        How many to use. The default is the number of cores allowed.
    scratch : path, optional
        The folder for temporary copies. The default is the system's.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then read the source and write the chunks.
    client : distributed.Client, optional
        In place of ``scheduler``.
    progress : callable, optional
        Called with an activity and the fraction of it that is done, or None.

    Raises
    ------
    InputError
        For a bad source, NaN or Inf, a destination that is taken, or a cap that is too small.
    OSError
        If the disk is too full.

    Examples
    --------
    >>> import tempfile, numpy as np, fkaczmarz as fk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fk.pack(np.ones((5, 2)), f"{folder}/u.zarr")
    ...     found = fk.info(f"{folder}/u.zarr", verify=True)
    >>> found["packed"], found["shape"]
    (True, [5, 2])
    """
    destination = os.fspath(dest)
    options = PackOptions(rows_only, gram, compress, clustered=scheduler is not None or client is not None)
    with Runtime(memory, threads, scratch, scheduler, client, progress) as runtime:
        _require_safe(source, destination)
        stack = runtime.stack
        writer = stack.enter_context(open_writer(destination, overwrite))
        store = open_source(source, "The source", runtime.workspace, "matrix")
        if store is not source:
            stack.callback(store.close)
        budget = runtime.budget = runtime.budget.refreshed()
        matrix = store.T if transpose else store
        if needs_staging(matrix, budget):
            # Staging is slow, so a cap that the rest cannot meet is refused first.
            choose_layout(matrix, budget, options, writer.copies)
            runtime.announce("Rearranging the source", None)
            matrix = stack.enter_context(stage(matrix, budget.workspace(scratch)))
        if options.clustered and not (writer.portable and (store.address or store.format == "dask")):
            cause = f"open {store.name}" if writer.portable else "share an HDF5 file"
            remarks.warn(f"Workers cannot {cause}, so this machine packs it alone.", UserWarning)
            options = replace(options, clustered=False)
        write_store(matrix, writer, runtime, options)
        notes = [*runtime.warnings, *store.reported]
        if not all(level.weak for level in matrix.row_labels):
            notes.append(
                f"The row labels of {store.name} are not packed, so the rows of y must be in the order of its own."
            )
    for note in notes:
        remarks.warn(note, UserWarning)


def _require_safe(source: Any, destination: str) -> None:
    if not is_url(destination):
        require_apart(destination, local_paths(source))
    elif text := source_text(source):
        first, second = (redact(url).rstrip("/") + "/" for url in (split_source(text)[0], destination))
        if first.startswith(second) or second.startswith(first):
            raise InputError(f"Writing {second} would overwrite or alter {first}. Choose another URL.")
