"""Text and categories as numbers, for a caller that wants classes and so gives the workspace a ``codebook``."""

import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.faults import MissingValueError, place
from fkaczmarz.io.labels.base import BATCH, as_text
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.store import Store
from fkaczmarz.io.tables.text.numbers import Notation

#: More distinct values than this are ids or measurements. It bounds the codebook, at a few MB.
MOST_CLASSES = 2**15
#: How programs write a missing class in a text file. 'None', '-' and '?' may well be classes.
WRITTEN_GAPS = ("NA", "<NA>", "N/A", "n/a", "#N/A", "nan", "NaN", "NULL", "null")


def coded(
    name: str,
    batches: Iterable[Array],
    workspace: Workspace,
    missing: Collection[Any] = (),
    notation: Notation | None = None,
) -> Store:
    """A vector with each value's number in the workspace's codebook. A gap, or one of ``missing``, is NaN.

    ``notation`` is given for the cells of a text file. If they are all numbers, and none is spelled in two ways
    as 3.1 and 3.10 are, the vector has those numbers and the codebook stays as it is.
    """
    assert workspace.codebook is not None
    gaps = {"", "NaT", *missing, *workspace.na}
    if notation:
        gaps |= {*WRITTEN_GAPS, *(f"{gap:g}" for gap in gaps if not isinstance(gap, str))}
    book: dict[Any, int] = {}
    with Spool(np.int32, workspace, workspace.memory // 64) as spool:
        for batch in batches:
            values = as_text(batch) if batch.dtype.kind == "M" else batch.tolist()
            try:
                codes = {value: _code(value, book, gaps) for value in dict.fromkeys(values)}
            except TypeError:
                raise InputError(
                    f"{name} has cells that are no classes. Give each row one number or word."
                ) from None
            if len(book) > MOST_CLASSES:
                raise too_many_values(name)
            numbers = np.fromiter(map(codes.__getitem__, values), np.int32, len(values))
            if not workspace.missing_as_nan and (numbers < 0).any():
                row = spool.count + int(numbers.argmin())
                raise MissingValueError(f"{name} has a missing value at {place(row, 0, True)}")
            spool.append(numbers)
        meanings = _as_numbers(list(map(str, book)), notation) if notation else None
        if meanings is None:
            _require_one_spelling(name, book, workspace)
            meanings = [workspace.codebook.setdefault(value, len(workspace.codebook)) for value in book]
        lookup = np.array([*meanings, np.nan], float if notation else np.float32)
        with Spool(lookup.dtype, workspace, workspace.memory // 64) as result:
            for low, high in spans(0, spool.count, 8 * BATCH):
                result.append(lookup[spool.read(low, high)])
            return result.store(name, (result.count,))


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


def _code(value: Any, book: dict[Any, int], gaps: set[Any]) -> int:
    value = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    # NULs pad strings of a fixed width, and NumPy's own strings cannot end with one.
    value = value.replace("\0", "") if isinstance(value, str) else value
    # pandas' NA is neither equal nor unequal to itself.
    if value is None or type(value).__name__ == "NAType" or value != value or value in gaps:
        return -1
    return book.setdefault(value, len(book))


def _as_numbers(cells: list[str], notation: Notation) -> list[float] | None:
    """The numbers in distinct ``cells``, unless one is none or would lose what sets it apart, as 01 or 3.10 would."""
    notation.settle([cells])
    numbers = [None if cell[:1] == "0" and cell[1:2].isdigit() else notation.read(cell) for cell in cells]
    values = [float(each.value.real) for each in numbers if each and not each.symbol and not each.value.imag]
    # 1 and 1.0 are one class, as pandas writes whole numbers either way.
    apart = len(set(values)) == len(values) or all(value.is_integer() for value in values)
    return values if len(values) == len(cells) and apart else None


def _require_one_spelling(name: str, classes: Iterable[Any], workspace: Workspace) -> None:
    spellings: dict[str, str] = {}
    for text in (each for each in classes if isinstance(each, str)):
        plain = " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")
        if spellings.setdefault(plain, text) != text:
            workspace.checks.refuse(
                f"{name} has the classes {spellings[plain]!r} and {text!r}, which differ only in their spelling",
                "If they are one class, spell them alike",
            )
