"""Text and categories as numbers, for a caller that wants classes and so gives the workspace a ``codebook``."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.natures import nature_of
from fkaczmarz.formats.tables.roles import assign_roles
from fkaczmarz.formats.tables.schema import Schema, select
from fkaczmarz.formats.text.cells import is_value
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import SeveralArraysError
from fkaczmarz.storage.faults import MissingValueError, place
from fkaczmarz.storage.labels.base import Axis, as_text
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.spool import Spool

#: More distinct values than this are ids or measurements. It bounds the codebook, at a few MB.
MOST_CLASSES = 2**15


def class_column(
    schema: Schema,
    selection: str,
    read: Callable[[int], Iterator[Array]],
    workspace: Workspace,
    row_labels: Axis = (),
) -> Store | None:
    """The codes of the one column that ``selection`` leaves, or None if the table is to be read as numbers.

    ``read`` yields a column in batches, with '' or None where a cell is missing.
    """
    if workspace.codebook is None:
        return None
    asked = select(schema, selection)
    found = [j for j in asked.columns if j in asked.asked] or [
        j for j in asked.columns if nature_of(schema, j, False) != "label"
    ]
    found = found or asked.columns[-1:]
    if not any(_holds_text(schema, j) for j in found):
        return None
    if len(found) > 1:
        remedy = (
            "Pass one" if schema.is_object else f"Name one, as in {schema.source([schema.key(found[-1])])}"
        )
        raise SeveralArraysError(
            f"The classes in {schema.name} may be any of {schema.called(found)}. {remedy}."
        )
    roles = assign_roles(schema, selection if asked.asked else schema.key(found[0]), "vector", workspace)
    store = coded(roles.name, read(found[0]), workspace)
    store.row_labels = row_labels
    return roles.annotate(store, [1], read)


def coded(name: str, batches: Iterable[Array], workspace: Workspace) -> Store:
    """A vector with each value's number in the workspace's codebook, which grows as needed. A gap is NaN."""
    book = workspace.codebook
    assert book is not None
    with Spool(np.float32, workspace, workspace.memory // 64) as spool:
        for batch in batches:
            values = as_text(batch) if batch.dtype.kind == "M" else batch.tolist()
            try:
                codes = {value: _code(value, book, workspace) for value in dict.fromkeys(values)}
            except TypeError:
                raise InputError(
                    f"{name} has cells that are no classes. Give each row one number or word."
                ) from None
            if len(book) > MOST_CLASSES:
                raise too_many_values(name)
            numbers = np.fromiter(map(codes.__getitem__, values), np.float32, len(values))
            if not workspace.missing_as_nan and (gaps := np.isnan(numbers)).any():
                row = spool.count + int(gaps.argmax())
                raise MissingValueError(f"{name} has a missing value at {place(row, 0, True)}")
            spool.append(numbers)
        return spool.store(name, (spool.count,))


def require_vector(name: str, shape: tuple[int, ...]) -> None:
    if sum(length > 1 for length in shape) > 1:
        raise not_one_column(name, shape)


def not_one_column(name: str, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{name} is {' × '.join(map(str, shape))}, but a logistic model needs one column of classes. Name that column. "
        "If there is one of 0 and 1 for each class, pass the number of the column that holds the 1."
    )


def too_many_values(name: str) -> InputError:
    return InputError(
        f"{name} has more than {MOST_CLASSES} different values, which cannot be classes. Pass a column of "
        "classes, or fit a quantity with `family='linear'`."
    )


def _code(value: Any, book: dict[Any, int], workspace: Workspace) -> float:
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    # pandas' NA is neither equal nor unequal to itself.
    if (
        value is None
        or type(value).__name__ == "NAType"
        or value != value
        or value in ("", "NaT", *workspace.na)
    ):
        return np.nan
    return book.setdefault(value, len(book))


def _holds_text(schema: Schema, column: int) -> bool:
    """A column of a text file that mixes numbers and words, as in 1, 2 and 3+, is of the kind 'numbers'."""
    if schema.kinds[column] != "numbers":
        return schema.kinds[column] != "lists"
    return any(isinstance(cell, str) and not is_value(cell) for cell in schema.sample(column))
