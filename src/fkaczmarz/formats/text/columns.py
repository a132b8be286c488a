"""What each column of a text table holds, judged by its first rows."""

import re
from typing import Any

from fkaczmarz.formats.tables.schema import Kind, Schema
from fkaczmarz.formats.text.cells import (
    INTEGER,
    is_date,
    is_list,
    is_missing,
    is_number,
    is_value,
    parse_number,
)
from fkaczmarz.formats.text.file import readings
from fkaczmarz.formats.text.layout import Table

#: A number with a unit after it, or a fraction with a word before it.
_MEASURE = re.compile(r"[-+−]?\d[\d.,]*\s*([^\d\s_-]{1,8}\d?)|([^\d\s]{1,8})\s+[-+−]?\d+[.,][\d.,]+")


def schema_of(name: str, table: Table) -> Schema:
    def cells(column: int) -> list[str]:
        found = (row[column].strip() for _, row in table.rows if column < len(row))
        return [cell for cell in found if not is_missing(cell)]

    def sample(column: int) -> list[Any]:
        return [readings(cell)[0] if kinds[column] == "text" else _value(cell) for cell in cells(column)]

    margin, numeric = table.first - table.indexed, set(table.numeric)
    kinds: list[Kind] = [
        "blank" if j < margin else "numbers" if j in numeric else _kind(cells(j)) for j in range(table.width)
    ]
    spellings = [readings(title) for title in table.names[: table.width]] if table.names else []
    if table.named_as_plink:
        # As the file itself names no column, they can also be selected by number.
        spellings = [[*ways, str(j)] for j, ways in enumerate(spellings, 1)]
    return Schema(
        name,
        [ways[0] for ways in spellings] or [""] * table.width,
        kinds,
        sample,
        index=[margin] * table.indexed,
        top=f"on line {table.start}, ",
        spellings={j: ways for j, ways in enumerate(spellings) if len(ways) > 1},
    )


def _kind(cells: list[str]) -> Kind:
    """Of a column that is not plainly numbers. One that is meant as numbers is read, and its fault named."""
    if not cells:
        return "numbers"
    if 2 * sum(map(is_list, cells)) > len(cells):
        return "lists"
    if 2 * sum(map(is_date, cells)) > len(cells):
        return "dates"
    numbers = [cell for cell in cells if is_number(cell)]
    if numbers and (len(set(cells)) < len(cells) or not all(map(INTEGER.fullmatch, numbers))):
        return "numbers"
    units = {match and (match[1] or match[2]) for match in map(_MEASURE.fullmatch, cells)}
    measured = None not in units and (len(units) == 1 or any("." in cell for cell in cells))
    return "numbers" if measured or all(map(is_value, cells)) else "text"


def _value(cell: str) -> Any:
    if INTEGER.fullmatch(cell):
        return int(cell)
    number = parse_number(cell)
    return cell if number is None else number
