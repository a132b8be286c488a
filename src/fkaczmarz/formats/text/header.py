"""Telling a table's header from a title above it, and from a faulty first row below it."""

import re
from itertools import pairwise
from typing import NamedTuple

from fkaczmarz.formats.tables.titles import may_name_labels
from fkaczmarz.formats.text.cells import Row, is_blank, is_date, is_missing, is_number, is_value, parse_number

_YEAR = re.compile(r"(1[89]|2[01])\d\d")
#: A fraction, or digits in groups, perhaps with a unit: a value, however badly written. 2.5% may name a quantile.
_FRACTION = re.compile(
    r"\D*\d*(?:[.,]|\d[ '\xa0\u202f])\d[\d.,]*(?:[^\d%]*|e[-+]?\d+)|[$€£¥] ?\d+", re.IGNORECASE
)
_BAND = re.compile(r"\d+ ?[-–] ?\d+|\d+\+|[<>]=? ?\d+")
_DIGITS = re.compile(r"\d+")


class Top(NamedTuple):
    """Which of the sampled rows is the header, which is the first with values, and what was assumed."""

    header: int | None
    start: int
    notes: list[str]
    warnings: list[str]


def find_header(name: str, rows: list[Row], body: list[list[str]], valued: list[int]) -> Top:
    """``body`` has rows that are surely data, and ``valued`` the columns in which they have mostly values."""
    width, header = len(body[0]), None
    for index, (number, cells) in enumerate(rows):
        fits = len(cells) >= width - 1 and is_blank(cells[width:])
        if fits and header is None and index + 1 < len(rows) and _numbered(cells, rows[index + 1 :], valued):
            note = f"{name}: line {number} is taken as a header, although the names in it are numbers."
            if not cells[0].strip():
                return Top(index, index + 1, [], [])
            routine = cells[0].strip() == "0" or may_name_labels(cells[0])
            return Top(index, index + 1, [note] * routine, [note] * (not routine))
        filled = [cell for cell in cells if cell.strip()]
        if all(map(is_number, filled)) or (len(cells) >= width and all(is_value(cells[j]) for j in valued)):
            break
        shift = len(cells) == width - 1 and _has_row_names(rows[index + 1 :])
        names = [cells[j - shift] for j in valued if 0 <= j - shift < len(cells)]
        # An index column has no name.
        names = names[valued[0] == 0 and not shift and not cells[0].strip() :]
        covers = fits and len(cells) + shift > valued[-1]
        if covers and _could_name(names) and not _has_figure(cells[0]):
            # Below a row that could be the header, 'about 1.5' or '$' is a faulty value, not a better name.
            words = " ".join(names).split()
            if header != index - 1 or (
                any(map(str.isalpha, "".join(words))) and not any(map(is_number, words))
            ):
                header = index
    if header is not None:
        # What lies between the header and a sound row is a faulty row, unless it is a ruled line.
        ruled = header + 1 < index and _is_filler(rows[header + 1][1], rows[header][1])
        return Top(header, header + 1 + ruled, [], [])
    faulty = (
        position
        for position, (_, cells) in enumerate(rows[:index])
        if len(cells) >= width
        and any(is_value(cells[j]) or (cells[j] and is_missing(cells[j])) for j in valued)
    )
    start = next(faulty, index)
    for candidate in range(start, max(start - 2, -1), -1):
        number, cells = rows[candidate]
        if candidate + 1 < len(rows) and _cannot_be_data(cells, rows[candidate + 1 :], body):
            note = f"{name}: line {number} is taken as a header, although some names in it have digits."
            return Top(candidate, candidate + 1, [note], [])
    first = [cell.strip() for cell in rows[start][1] if is_value(cell)]
    counts = len(first) > 1 + (len(first) == len(rows[start][1])) and first == list(
        map(str, range(len(first)))
    )
    note = (
        f"{name}: line {rows[start][0]} is read as data. If it is a header that pandas numbered, remove it."
    )
    return Top(None, start, [], [note] if counts else [])


def _cannot_be_data(cells: list[str], below: list[Row], body: list[list[str]]) -> bool:
    """Whether ``cells`` are names such as 2nd, 18-24 or 5%, as no row with a slip in it would be.

    They differ from each other, none is a fraction, and above columns of plain numbers at least two, or the only
    one, are something else.
    """
    width = len(body[0])
    shift = len(cells) == width - 1 and _has_row_names(below)
    if len(cells) + shift < width or not is_blank(cells[width:]):
        return False
    plain = [
        j for j in range(shift, width)
        if any(is_number(row[j]) for row in body) and all(is_number(row[j]) or is_missing(row[j]) for row in body)
    ]  # fmt: skip
    names = [cells[j - shift].strip() for j in plain if j or cells[0].strip()]
    unlike = [j for j in plain if not is_number(cells[j - shift]) and not is_missing(cells[j - shift])]
    first = below[0][1]
    return (
        len(unlike) >= max(1, min(2, len(names)))
        and len(set(names)) == len(names)
        and not any(_FRACTION.fullmatch(name) for name in names)
        and all(j < len(first) and (is_number(first[j]) or is_missing(first[j])) for j in unlike)
        and (len(names) > 1 or _BAND.fullmatch(names[0]) is not None)
    )


def _could_name(cells: list[str]) -> bool:
    """Beside a real word, 'Na' and 'true' are names too, and beside two, so is a blank."""
    words = sum(not is_missing(cell) and not is_value(cell) for cell in cells)
    return words >= (1 if all(map(str.strip, cells)) else 2) and not any(map(_has_figure, cells))


def _has_figure(cell: str) -> bool:
    return is_value(cell) and any(map(str.isdigit, cell))


def _is_filler(cells: list[str], header: list[str]) -> bool:
    return all(re.fullmatch(r"\s*([-=_]{3,})?\s*", cell) for cell in cells) and len(cells) <= len(header)


def _numbered(cells: list[str], below: list[Row], valued: list[int]) -> bool:
    """Whether ``cells`` are a header in which names are numbers: pandas' default, years, or numbers among words."""
    cells, labels = [cell.strip() for cell in cells], [row[0].strip() for _, row in below]
    while len(cells) > valued[-1] + 1 and not cells[-1]:
        cells.pop()
    if len(cells) < 2:
        return False
    if not cells[0] and all(cells[1:]) and all(labels):
        return is_count(cells[1:]) or (is_count(labels) and len(labels) > 1) or not any(map(is_value, labels))
    if cells == list(map(str, range(len(cells)))):
        # pandas writes a point in every float.
        return not any(cell.strip().lstrip("-").isdigit() for _, row in below for cell in row)
    return _among_words(cells, below, valued)


def _among_words(cells: list[str], below: list[Row], valued: list[int]) -> bool:
    """Whether ``cells`` are words and numbers, of which the numbers too are names."""
    numbers = [j for j, cell in enumerate(cells) if is_value(cell)]
    words = [j for j, cell in enumerate(cells) if not is_value(cell) and not is_missing(cell)]
    if not numbers or not words or len(numbers) + len(words) < len(cells) - (not cells[0]):
        return False
    if may_name_labels(cells[0]):
        return True
    names = [cells[j] for j in numbers]
    under = [row[j].strip() for _, row in below for j in numbers if j < len(row)]
    if all(map(_YEAR.fullmatch, names)):
        return not any(map(_YEAR.fullmatch, under))
    if words == [0] and _marks_an_axis(cells, below):
        return True
    if not all(map(str.isdigit, names)) or len(set(names)) < len(names):
        return False
    over_values = len(set(words) & set(valued))
    # A label such as s1 above s2 starts a row of data.
    alike = _DIGITS.sub("0", cells[0]) == _DIGITS.sub("0", below[0][1][0].strip())
    fractions = 2 * sum(cell.lstrip("-").isdigit() for cell in under) < len(under)
    return over_values > 1 or (fractions and (over_values > 0 or (is_count(names) and not alike)))


def _marks_an_axis(cells: list[str], below: list[Row]) -> bool:
    """Whether a row has dates where the others have numbers, or many rising numbers, as wavelengths are."""

    def rises(row: list[str]) -> bool:
        values = [value for cell in row[1:] if isinstance(value := parse_number(cell), float)]
        return len(values) == len(row) - 1 > 4 and all(low < high for low, high in pairwise(values))

    if all(map(is_date, cells[1:])):
        return not any(map(is_date, below[0][1][1:]))
    return len(below) > 1 and rises(cells) and not any(rises(row) for _, row in below)


def is_count(labels: list[str]) -> bool:
    return labels in ([str(first + step) for step in range(len(labels))] for first in (0, 1))


def are_row_numbers(labels: list[str]) -> bool:
    return all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)


def _has_row_names(rows: list[Row]) -> bool:
    """Whether the first column could be what R's write.table leaves out of its header."""
    labels = [cells[0].strip() for _, cells in rows]
    return bool(labels) and (are_row_numbers(labels) or not any(map(is_value, labels)))
