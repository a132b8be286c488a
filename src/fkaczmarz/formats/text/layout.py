"""Finding the table in a text file from its first lines: delimiter, title, header and index column.

Wherever the lines allow two readings, the one taken is stated in a note or a warning, or the file is refused.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from fkaczmarz.errors import InputError
from fkaczmarz.formats.text.cells import (
    Row,
    is_blank,
    is_comment,
    is_missing,
    is_number,
    is_value,
    split_rows,
)
from fkaczmarz.formats.text.header import are_row_numbers, find_header, is_count
from fkaczmarz.formats.text.plink import has_plink_extension, has_plink_header, plink_names, starts_with_ids
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.faults import NoRowsError

#: Never in a line, so that each line is one cell.
_UNSPLIT = "\0"
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")


@dataclass
class Table:
    delimiter: str | None
    #: The line on which the values start, and a sample of the rows from there on.
    start: int
    rows: list[Row]
    #: The data are in columns [first, width). The others are blank, or the index.
    first: int
    width: int
    indexed: bool = False
    #: The last line above the table with text on it. Blank ones after it might be empty cells.
    top: int = 0
    #: A line that would be the header if it had as many cells as the rows below, and that number.
    misfit: tuple[int, int] | None = None
    #: One for each column up to ``width``, if there is a header.
    names: list[str] | None = None
    #: The table has no header, and ``names`` are those that PLINK 2 would give its columns.
    named_as_plink: bool = False
    #: The columns in which the sample has mostly numbers.
    numeric: list[int] = field(default_factory=list)
    #: The readings that were taken where another is likely too, and those that are routine.
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def is_plink(self) -> bool:
        return has_plink_header(self.names)

    @property
    def may_be_plink(self) -> bool:
        """It is PLINK's, or is laid out like one with no header, and has text for its second id."""
        if self.names or self.delimiter not in (None, "\t"):
            return self.is_plink
        return 1 not in self.numeric and starts_with_ids(self.rows)


def find_table(name: str, lines: list[str], role: Role, *, of_words: bool = False) -> Table:
    """``lines`` are the first of the file, or all of them. With ``of_words``, it need hold no numbers."""
    hint = _HINT.fullmatch(lines[0]) if lines else None
    if hint:
        lines = ["\n", *lines[1:]]
    if of_words and (words := _table_of_words(name, lines, hint[1] if hint else "\t;|,")):
        return words
    delimiter = hint[1] if hint else _delimiter(lines)
    table = _table(name, lines, delimiter)
    if delimiter == "," and not hint and table.width <= 2 and len(table.names or ()) < 2 + table.indexed:
        table = _column_with_commas(name, lines, table, role) or table
    if table.misfit and table.misfit[1] == 1 and role == "vector" and _is_r_vector(table):
        table.misfit = None
    if table.names is None and delimiter in (None, "\t") and not table.first:
        _name_as_plink(name, table)
    if table.misfit:
        raise InputError(
            f"{name} is ambiguous: line {table.misfit[0]} has {table.misfit[1]} cell(s) of text, and the "
            f"rows below have {len(table.rows[0][1])}. If it is a header, give it one name for each column "
            "(in R, with col.names=NA), and check for decimal commas. If it is a title, remove it or "
            "start it with '# '."
        )
    return table


def _table_of_words(name: str, lines: list[str], delimiters: str) -> Table | None:
    """The table, if it has no column of numbers by which to tell its header. That is then its first line, or none."""
    lines = ["\n" if line.startswith("# ") else line for line in lines]
    for delimiter in [*delimiters, None, _UNSPLIT]:
        rows = _sample(lines, delimiter)
        later = [cells for _, cells in rows[len(rows) // 2 :]]
        # A class may have blanks in its name, so blanks delimit only after ids that differ.
        splits = delimiter is not None or len({cells[0] for cells in later}) == len(later) > 1
        if splits and len(set(map(len, later))) == 1 and len(later[0]) > 1:
            break
    if len(rows) < 2:
        return None
    (number, first), below, width = rows[0], [cells for _, cells in rows[1:]], len(later[0])
    # R's header has no name for the row names, which may be numbers.
    short = len(first) == width - 1
    if any(2 * sum(map(is_value, column)) > len(later) for column in list(zip(*later, strict=False))[short:]):
        return None
    first = [""] * short + first
    repeated = (cell.strip() and cell in column for cell, *column in zip(first, *below, strict=False))
    has_header = len(first) == width and not any(repeated)
    table = Table(delimiter, rows[has_header][0], rows[has_header:], 0, width, top=number * has_header)
    table.names = [cell.strip() for cell in first] if has_header else None
    _trim(name, table, has_header)
    if width == 1 or not has_header:
        taken = "a header, as it does not occur again" if has_header else "data, as it occurs again"
        table.notes.append(f"{name}: {first[-1].strip()[:40]!r} on line {number} is read as {taken}.")
    return table


def _is_r_vector(table: Table) -> bool:
    """One name above a counter and a number, as R's write.table saves a vector. A comma might be decimal."""
    return table.delimiter != "," and table.indexed and is_count([cells[0] for _, cells in table.rows])


def _name_as_plink(name: str, table: Table) -> None:
    if names := plink_names(name, table.rows, table.width):
        table.names, table.named_as_plink = names, True
        # Without its extension, two equal columns of numbers might be data.
        said = table.warnings if 0 in table.numeric and not has_plink_extension(name) else table.notes
        said.append(
            f"{name} has no header, and is read as a table of PLINK's, with the columns "
            f"{', '.join(names[:3])}{', …' * (len(names) > 3)}. To say what they are, add a header."
        )


def _sample(lines: list[str], delimiter: str | None) -> list[Row]:
    rows: list[Row] = []
    # The sample may end inside quotes. A real fault is met again when the whole file is read.
    with suppress(ValueError):
        rows.extend(row for row in split_rows(lines, delimiter) if not is_blank(row[1]))
    return rows


def _body(rows: list[Row]) -> list[list[str]]:
    """Rows that are surely data: those of the usual width, in the later half of those with a number."""
    found = [cells for _, cells in rows if not is_comment(cells, len(cells)) and any(map(is_value, cells))]
    found = found[(len(found) - 1) // 2 + (len(found) == 2) :]
    widths = Counter(map(len, found))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    return [cells for cells in found if len(cells) == usual]


def _delimiter(lines: list[str]) -> str | None:
    spaced = _body(_sample(lines, None))
    all_numbers = bool(spaced) and all(is_number(cell) and cell[-1] != "," for row in spaced for cell in row)
    for delimiter in "\t;|,":
        if not any(delimiter in line for line in lines):
            continue
        rows = _sample(lines, delimiter)
        body = _body(rows)
        later = [cells for _, cells in rows[len(rows) // 2 :] if not is_comment(cells, len(cells))]
        if not body or len(body[0]) < 2 or 2 * sum(len(cells) > 1 for cells in later) < len(later):
            if delimiter == "," and body and len(body[0]) == 1 and len(spaced[0] if spaced else "") <= 1:
                return delimiter
            continue
        # A tab may be one blank among others, and a comma between blanks may be a decimal one.
        if all_numbers and len(spaced[0]) > 1 and any(" " in cell.strip() for row in body for cell in row):
            continue

        return delimiter
    # A single column may have blanks in its name, and in a badly written number.
    return None if not spaced or len(spaced[0]) > 1 else ","


def _table(name: str, lines: list[str], delimiter: str | None) -> Table:
    everything = rows = _sample(lines, delimiter)
    body = _body(rows)
    if not body:
        what = f"line {rows[-1][0]} is {' '.join(rows[-1][1])[:40]!a}" if rows else "it is empty or blank"
        message = f"{name} holds no numbers: {what}. Check that it is the right file, and complete."
        if len(rows) < 2:
            raise NoRowsError(message, [cell.strip() for cell in rows[0][1]] if rows else None)
        raise InputError(message)
    width = len(body[0])
    valued = [
        j
        for j in range(width)
        if 2 * sum(is_value(row[j]) for row in body) > sum(not is_missing(row[j]) for row in body)
    ]
    valued = valued or [j for j in range(width) if any(is_value(row[j]) for row in body)]
    comments = [cells for _, cells in rows if is_comment(cells, width)]
    rows = [row for row in rows if not is_comment(row[1], width)]
    header, start, notes, warnings = find_header(name, rows, body, valued)
    table = Table(delimiter, rows[start][0], rows[start:], 0, width, warnings=warnings, notes=notes)
    table.top = max((number for number, _ in everything if number < table.start), default=0)
    if header is not None:
        table.names = [cell.strip() for cell in rows[header][1]]
        short = len(table.names) == width - 1 and any(row[-1].strip() for row in body)
        # R leaves its row names out of the header. Unless it quotes, whole numbers there may as well be data.
        if short and is_value(body[0][0]) and '"' not in lines[rows[header][0] - 1]:
            _read_as_r(name, table, rows[header][0])
        table.names = [*[""] * short, *table.names, ""][:width]
    elif start and delimiter and (count := sum(map(bool, rows[start - 1][1]))) > 1 and count != width:
        table.misfit = rows[start - 1][0], count
    elif comments:
        # As numpy.savetxt writes its header.
        words = [comments[-1][0].lstrip("# "), *comments[-1][1:]][
            delimiter is None and not comments[-1][0].strip("#") :
        ]
        table.names = [word.strip() for word in words] if len(words) == width else None
    _trim(name, table, header is not None)
    table.numeric = [
        j for j in valued if table.first <= j < table.width and any(is_number(r[j]) for r in body)
    ]
    titles = [number for index, (number, _) in enumerate(rows[:start]) if index != header]
    if titles:
        listed = ", ".join(map(str, titles)) if len(titles) < 4 else f"{titles[0]} to {titles[-1]}"
        table.notes.append(f"{name}: text above the table (line {listed}) is taken as a title and skipped.")
    return table


def _read_as_r(name: str, table: Table, header: int) -> None:
    """For a header with one name too few, above a first column of numbers: take those as row names, or refuse."""
    labels, count = [cells[0].strip() for _, cells in table.rows], table.width - 1
    doubt = f"{name}: line {header} has one name too few, so the first column is taken as R's row names and skipped."
    # One word may be a title, and after a comma there may be the fraction of the first number.
    has_points = any("." in cell for _, cells in table.rows for cell in cells)
    if (
        count == 1
        or len(labels) < 3
        or not are_row_numbers(labels)
        or (table.delimiter == "," and not has_points)
    ):
        table.misfit = header, count
    elif is_count(labels):
        table.notes.append(doubt)
    else:
        table.warnings.append(f"{doubt} If it is data, give it a name.")


def _trim(name: str, table: Table, has_header: bool) -> None:
    """Leave out blank columns at either edge, and an index column."""

    def void(j: int) -> bool:
        return not (table.names and table.names[j]) and all(is_blank(row[j : j + 1]) for _, row in table.rows)

    while table.width > 1 and void(table.width - 1):
        table.width -= 1
    while table.first < table.width - 1 and void(table.first):
        table.first += 1
    if (
        has_header
        and table.names
        and table.names[table.first] in ("", "Unnamed: 0")
        and table.width > table.first + 1
    ):
        labels = [row[table.first].strip() for _, row in table.rows if len(row) > table.first]
        table.first, table.indexed = table.first + 1, True
        if any(map(is_value, labels)) and not is_count(labels):
            table.notes.append(
                f"{name}: the first column has no name, so it is taken as an index and skipped."
            )


def _column_with_commas(name: str, lines: list[str], table: Table, role: Role) -> Table | None:
    """Lines such as ``1,5`` are two whole numbers, or one with a decimal comma."""
    if not any(len(cells) == 2 for _, cells in table.rows):
        return None
    if not all(_COMMA_NUMBER.fullmatch(lines[number - 1].strip()) for number, _ in table.rows):
        return None
    single = _table(name, lines, _UNSPLIT)
    if "," in "".join(single.names or ()):
        return None
    number = next(number for number, cells in table.rows if len(cells) == 2)
    example = f"'{lines[number - 1].strip()}' on line {number}"
    if single.names and role != "matrix":
        single.notes.append(f"{name}: the header has one name, so {example} is read with a decimal comma.")
        return single
    if single.names or role == "vector":
        raise InputError(
            f"{name} is ambiguous: {example} may be one number with a decimal comma, or two. Add a header "
            "line with one name for each column."
        )
    table.warnings.append(
        f"{name}: {example} is read as two numbers. For a decimal comma, add a header line."
    )
    return None
