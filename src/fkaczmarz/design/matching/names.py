"""Reading a list of names: the lines of a text file, a column of a table, an array of strings or a sequence."""

import csv
import os
import shlex
from collections.abc import Mapping, Set
from contextlib import closing
from typing import Any

import numpy as np

from fkaczmarz.design.matching.by_name import same_names
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.anndata import text
from fkaczmarz.io.faults import reading
from fkaczmarz.io.labels.base import as_text, fold_name
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sniff import sniff
from fkaczmarz.io.sources import open_container, split_source
from fkaczmarz.io.store import Store
from fkaczmarz.io.tables.text.file import open_text
from fkaczmarz.io.urls import is_url

_DELIMITERS = "\t,;| "


def names_for(store: Store, role: str, source: Any, workspace: Workspace) -> list[str]:
    """The names in ``source``, which must have one for each column of ``store``, the matrix called ``role``."""
    names, n, own = read_names(source, workspace), store.shape[1], store.about.column_names()
    if len(names) != n:
        header = ""
        if len(names) == n + 1:
            header = f" If the first, '{names[0]}', is a header, select that column: PATH::{shlex.quote(names[0])}."
        raise InputError(
            f"`names` has {len(names)} entries, but {store.titled(role)} has {n} columns, so it needs {n}: one "
            f"for each feature.{header}"
        )
    if own and same_names(own, names) and list(map(fold_name, own)) != list(map(fold_name, names)):
        raise InputError(
            f"`names` lists the columns of {store.titled(role)} in another order, so they would get each other's "
            "names. Leave out `names`."
        )
    return names


def read_names(source: Any, workspace: Workspace) -> list[str]:
    """The names in ``source``: ``PATH``, ``PATH::NAME`` or a sequence. They stay as they are written: 007 is not 7."""
    if not isinstance(source, str | os.PathLike):
        ordered = np.iterable(source) and not isinstance(source, Set | Mapping | bytes)
        if not ordered or getattr(source, "ndim", 1) != 1:
            raise InputError(
                f"`names` is of type {type(source).__name__}, but a sequence of names or a path is needed."
            )
        return as_text(np.fromiter(source, object))
    path, name = split_source(os.fsdecode(source))
    if not is_url(path) and not os.path.exists(path):
        raise InputError(f"{path}, given as `names`, does not exist. Check the path.")
    with reading(path, "list of names"):
        found = sniff(path) if os.path.isfile(path) else ""
        if found == "text":
            return _from_text(path, name, workspace.encoding)
        if found in ("npy", "npz"):
            return _from_numpy(path, name)
        with closing(open_container(path, workspace)) as container:
            if container.format == "parquet":
                return _from_parquet(path, name)
            return _from_node(container.node(name or ""), container.label(name or ""))


def _from_text(path: str, column: str | None, encoding: str | None) -> list[str]:
    with open_text(path, encoding) as file:
        lines = [line.rstrip("\n") for line in file]
    while lines and not lines[-1].strip():
        lines.pop()
    if column is None:
        return [line.strip() for line in lines]
    splits: dict[str, list[str]] = {mark: next(_cells(lines[:1], mark), []) for mark in _DELIMITERS}
    mark = max(splits, key=lambda mark: (column in splits[mark], len(splits[mark])))
    header = splits[mark]
    # As in a selection, a number stands for a column of a table that has no header.
    numbered = column not in header and column.isdigit() and 0 < int(column) <= len(header)
    index = int(column) - 1 if numbered else header.index(_chosen(path, header, column))
    rows = [row for row in _cells(lines[not numbered :], mark) if row]
    # R leaves the name of its index out of the header.
    shift = int(bool(rows) and all(len(row) == len(header) + 1 for row in rows))
    if any(len(row) != len(header) + shift for row in rows):
        raise InputError(f"{path} has rows of different lengths. Save the names alone, one to a line.")
    return [row[index + shift] for row in rows]


def _cells(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _from_numpy(path: str, name: str | None) -> list[str]:
    try:
        found = np.load(path, allow_pickle=False)
        if not isinstance(found, np.ndarray):
            with found as archive:
                found = archive[_chosen(path, archive.files, name)]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            f"{path} holds pickled objects, which could run code. Save the names with .astype(str), or as text."
        ) from None
    return as_text(found.ravel())


def _from_parquet(path: str, column: str | None) -> list[str]:
    from pyarrow import parquet

    if not os.path.isfile(path):
        raise InputError(f"{path} is in parts, which may be in any order. Save the names in one file.")
    with parquet.ParquetFile(path) as file:
        values = file.read([_chosen(path, file.schema_arrow.names, column)]).column(0).to_pylist()
    return as_text(np.fromiter(values, object))


def _from_node(node: Any, title: str) -> list[str]:
    """From an array of HDF5 or Zarr, or one of AnnData's columns. One of its data frames gives its index."""
    kind = text(node.attrs.get("encoding-type", ""))
    if kind == "dataframe":
        return _from_node(node[text(node.attrs["_index"])], title)
    if kind == "categorical":
        categories = [*_from_node(node["categories"], title), ""]
        return [categories[code] for code in node["codes"][:]]
    if kind.startswith("nullable"):
        return _from_node(node["values"], title)
    if len(getattr(node, "shape", ())) != 1:
        raise InputError(f"{title} is not a list of names. Name a one-dimensional array, as in PATH::NAME.")
    return as_text(np.asarray(node[:]))


def _chosen(path: str, choices: list[str], name: str | None) -> str:
    if name in choices or (name is None and len(choices) == 1):
        return choices[0] if name is None else name
    fault = "holds several lists" if name is None else f"has nothing named '{name}'"
    example = shlex.quote(f"{path}::{choices[-1]}")
    raise InputError(f"{path} {fault}. Name one of {', '.join(choices[:20])}, as in {example}.")
