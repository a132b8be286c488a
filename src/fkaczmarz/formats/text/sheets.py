"""Excel and OpenDocument workbooks, through calamine. A sheet is held in memory, and read as the text it shows."""

import csv
import io
import os
import zipfile
from dataclasses import replace
from functools import partial

from python_calamine import CalamineWorkbook

from fkaczmarz.arrays import show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.formats.text.delimited import TextTable
from fkaczmarz.storage.container import Role, SeveralArraysError
from fkaczmarz.storage.faults import reading
from fkaczmarz.storage.scratch import Workspace

#: The cells of a workbook take about this many times its unpacked size while they are turned into text.
_COPIES = 2


def open_sheet(path: str, name: str, workspace: Workspace, role: Role) -> tuple[TextTable, str]:
    """The sheet that ``name`` starts with, as in SHEET::COLUMNS, or the only one. Also the rest of ``name``."""
    with reading(path, "workbook"):
        _require_room(path, workspace)
        with CalamineWorkbook.from_path(path) as book:
            sheet = partial(book.get_sheet_by_name, load_merged_cells=False)
            title, _, selection = name.partition("::")
            if title not in book.sheet_names:
                filled = [each for each in book.sheet_names if sheet(each).height]
                if len(filled) > 1:
                    raise SeveralArraysError(
                        f"{path} has several sheets: {', '.join(filled)}. Name one before any columns, as in "
                        f"{'::'.join(filter(None, [path, filled[0], name]))}."
                    )
                title, selection, label = (filled or book.sheet_names)[0], name, path
            else:
                label = f"{path}::{title}"
            text = io.StringIO()
            rows = sheet(title).to_python(skip_empty_area=False)
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_shown, row) for row in rows)
    content = text.getvalue().encode()
    # The numbers were just written with points. A cell of text may have a comma only if the user says so.
    workspace = replace(workspace, decimal=workspace.decimal or ".")
    table = TextTable(
        label, workspace, role, None, lambda: io.TextIOWrapper(io.BytesIO(content), "utf-8"), "\t"
    )
    table.format = "excel"
    return table, selection


def _shown(cell: object) -> object:
    """A workbook holds every number as a float, ids and years too."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell


def _require_room(path: str, workspace: Workspace) -> None:
    size = 4 * os.path.getsize(path)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if _COPIES * size > 2 * workspace.memory:
        raise InputError(
            f"{path} is a workbook, which is read whole, and that takes {show_bytes(_COPIES * size)}: too much for "
            "the memory cap. Raise `memory`, or save the sheet as CSV."
        )
