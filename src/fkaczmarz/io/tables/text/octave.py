"""Octave's own text format, which its ``save`` writes by default, whatever the extension."""

import re
from itertools import islice

from fkaczmarz.errors import InputError
from fkaczmarz.io.tables.text.file import open_bytes

_VARIABLE = re.compile(r"^# name: .*\n# type: (?:global )?(.*)\n(# ndims)?", re.MULTILINE)
#: These list their values as a table does. The others list indices, diagonals or columns.
_TABLES = re.compile(r"(float |u?int\d+ )?(scalar|matrix)|bool( matrix)?")
SAVE_AS_MAT = "Save it in Octave with: save -v7"


def is_octave_text(path: str, start: str) -> bool:
    """Whether Octave saved the text that begins with ``start``. It is refused unless it is one plain table."""
    variable = _VARIABLE.search(start.replace("\r\n", "\n"))
    if variable is None:
        return False
    if variable[2] or not _TABLES.fullmatch(variable[1]):
        fault = f"a variable of the type '{variable[1]}' that is not laid out as a table"
    elif _several_variables(path):
        fault = "several variables"
    else:
        return True
    raise InputError(f"{path} is in Octave's text format, and holds {fault}. {SAVE_AS_MAT}.")


def _several_variables(path: str) -> bool:
    with open_bytes(path) as lines:
        return len(list(islice((line for line in lines if line.startswith(b"# name: ")), 2))) > 1
