"""Folders whose files are not simply their rows: Delta, Iceberg and Hudi tables, and a job's unfinished output.

Such a table keeps the files of its earlier versions, and only its log says which rows and column names are current.
"""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from fkaczmarz.errors import InputError

#: For each format: a folder of its log, a pattern for the files there, and how to get the current rows.
_LOGS = {
    "a Delta": ("_delta_log", "*", "deltalake.DeltaTable(PATH).to_pyarrow_table()"),
    "an Iceberg": ("metadata", "*.metadata.json*", "pyiceberg's table.scan().to_arrow()"),
    "a Hudi": (".hoodie", "*", "a snapshot query"),
}


def refuse_versioned(source: str, paths: Iterable[str]) -> None:
    """Refuse ``source`` if one of its files or folders ``paths`` is in a versioned table, also through a link."""
    folders = set()
    for path in map(os.path.realpath, paths):
        while path not in folders:
            folders.add(path)
            path = os.path.dirname(path)
    for folder in sorted(folders):
        for kind, (log, pattern, export) in _LOGS.items():
            if os.path.isdir(log := f"{folder}/{log}") and any(glob.iglob(pattern, root_dir=log)):
                raise InputError(
                    f"{source} belongs to {kind} table, {folder}, whose files also keep rows that were deleted "
                    f"and columns under earlier names. Export the current rows as plain Parquet, as with {export}."
                )


def refuse_unfinished(folders: Iterable[str]) -> None:
    """Refuse ``folders`` of parts, or partitions of them, that a Spark or Hadoop job has not finished writing."""
    for folder in map(Path, map(os.path.abspath, folders)):
        while "=" in folder.name:
            folder = folder.parent
        if os.path.isdir(folder / "_temporary") and os.listdir(folder / "_temporary"):
            raise InputError(
                f"{folder} is still being written, or its job failed: it holds _temporary. Let the job finish, or "
                "run it again."
            )
