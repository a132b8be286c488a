"""Lines of text into cells, and cells into numbers."""

import csv
import re
from collections.abc import Iterable, Iterator

#: A line number and the cells that start on that line.
Row = tuple[int, list[str]]

INTEGER = re.compile(r"[-+]?\d{1,100}")
_REAL = r"(?:(?:\d++\.?\d*+|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"
_IS_REAL = re.compile(rf"[-+]?{_REAL}")
_IS_COMPLEX = re.compile(rf"(?:[-+]?{_REAL} ?[-+] ?|[-+]?){_REAL}[ij]")
#: Digits among symbols, as in 5%, $3 or 1,234.5: a value that we cannot read, rather than a name.
_IS_FIGURE = re.compile(r"[\W_]*+\d[\W\d_]*+")
_LIST = re.compile(r"\s*[\[{](?:[-+\d\s.,eE()]++|nan|NaN|inf|null|None|np\.[a-z]+)*+[\]}]\s*")
#: How NumPy's numbers print inside a Python list.
_NUMPY_SCALAR = re.compile(r"np\.[a-z]+\d*\(([^()]*)\)")
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|[-+]\d\d:?(\d\d)?))?"
_DAY = r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(\d\d){1,2}|\d{4}[-/]\d\d|\d\d?/\d{4}"
_DATE = re.compile(rf"(?:{_DAY})([ t]{_TIME})?|{_TIME}", re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
LOGICAL = {"true": 1.0, "false": 0.0}
_MISSING = {"", "na", "n/a", "<na>", "null", "none", "missing", "?", "-", "--", ".", "–", "—"}
#: The usual spellings of those, for a parser that knows no letter case.
MISSING_CELLS = tuple({case(word) for word in _MISSING for case in (str.lower, str.upper, str.title)})
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")
#: Unlike ``str.split``, this leaves alone the no-break spaces that group digits.
_BLANKS = re.compile(r"[ \t\n\f\v]+")


def split_rows(lines: Iterable[str], delimiter: str | None, first: int = 1) -> Iterator[Row]:
    """Split at ``delimiter``, or with None at runs of blanks. ``first`` is the number of the first line."""
    if delimiter is None:
        for number, line in enumerate(lines, first):
            if '"' in line:
                yield number, [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
            else:
                yield number, line.split() if line.isascii() else [*filter(str.strip, _BLANKS.split(line))]
        return
    # A quote in a comment must not swallow the lines after it.
    cleaned = (
        line.replace('"', "") if line.startswith("# ") and line.count('"') % 2 else line for line in lines
    )
    reader = csv.reader(cleaned, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = first
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + first
    except csv.Error as error:
        raise ValueError(f"a quote on line {start} is not closed where its cell ends ({error})") from None


def parse_number(cell: str) -> float | complex | None:
    """The value of ``cell``, with a point or a comma as its decimal mark, or None if it is not a number."""
    text = cell.strip().lower().replace("−", "-").replace(",", ".")
    if _IS_REAL.fullmatch(text):
        return float(text.replace("d", "e"))
    if text in LOGICAL:
        return LOGICAL[text]
    text = (text[1:-1] if text.startswith("(") and text.endswith(")") else text).replace("+-", "-")
    if _IS_COMPLEX.fullmatch(text):
        return complex(text[:-1].replace(" ", "").replace("d", "e") + "j")
    return None


def is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def is_value(cell: str) -> bool:
    """Whether ``cell`` is meant as a number, even if it cannot be read as one."""
    return is_number(cell) or _IS_FIGURE.fullmatch(cell) is not None or is_list(cell)


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell.strip()) is not None


def is_list(cell: str) -> bool:
    return _LIST.fullmatch(cell) is not None


def split_list(cell: str) -> list[str] | None:
    """The entries of ``[1, 2]``, of NumPy's ``[1 2]`` or of SQL's ``{1,2}``. None if it has no brackets."""
    text = cell.strip()
    if text[:1] + text[-1:] not in ("[]", "{}"):
        return None
    text = _NUMPY_SCALAR.sub(r"\1", text) if "np." in text else text
    return text[1:-1].split("," if "," in text else None)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING or _SPREADSHEET_ERROR.fullmatch(cell.strip()) is not None


def is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def is_comment(cells: list[str], width: int | None = None) -> bool:
    """A row that starts with '#' and a blank. Without the blank, only if it does not fit the table."""
    first = cells[0].lstrip() if cells else ""
    if not first.startswith("#") or is_missing(first):
        return False
    if first.startswith("###") and not first.strip("#") and len(cells) == width:
        # A spreadsheet shows a number that is too wide for its cell like this.
        return False
    return first[1:2] in ("", " ", "#") or len(cells) != width or not any(map(is_value, cells))
