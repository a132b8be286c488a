"""What is known about a table's columns before it is read, whatever its format, and selecting among them."""

import csv
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

from fkaczmarz.errors import InputError

#: 'lists' hold a list of numbers in each cell. 'blank' is a margin, which is no part of the table.
Kind: TypeAlias = Literal["numbers", "lists", "text", "dates", "other", "blank"]
#: How many rows decide what a column is.
SAMPLE_ROWS = 300
_LISTED = 50


@dataclass
class Schema:
    """Columns are referred to by their position in ``titles``."""

    #: The path of the table, or what to call the object.
    name: str
    #: '' for a column without a name.
    titles: list[str]
    kinds: list[Kind]
    #: The first values of a column that are not missing: an int only where one was saved, else float or str.
    sample: Callable[[int], list[Any]]
    #: The columns that the table itself marks as its index.
    index: list[int] = field(default_factory=list)
    #: A Python object, whose columns are not chosen with '::'.
    is_object: bool = False
    #: For messages: where the first row is, as in 'on line 2, '.
    top: str = ""
    #: Other ways in which the titles of some columns can be decoded.
    spellings: dict[int, list[str]] = field(default_factory=dict)
    #: Partition keys, whose values are in the names of folders. They are read only if the selection has them.
    partition_keys: list[int] = field(default_factory=list)

    @property
    def columns(self) -> list[int]:
        return [j for j, kind in enumerate(self.kinds) if kind != "blank"]

    def key(self, column: int) -> str:
        """What selects a column: its name, or if it has none its number, counting from 1."""
        return self.titles[column] or str(column + 1)

    def called(self, columns: list[int]) -> str:
        """For messages: "the column 'id'", "the columns 'a' and 'b'" or "column 3"."""
        names = [f"'{self.titles[j]}'" if self.titles[j] else str(j + 1) for j in columns[:4]]
        names += [f"{len(columns) - 4} more"] * (len(columns) > 4)
        article = "the " * bool(self.titles[columns[0]])
        if len(names) == 1:
            return f"{article}column {names[0]}"
        return f"{article}columns {', '.join(names[:-1])} and {names[-1]}"

    def source(self, items: Iterable[str], selection: str = "") -> str:
        """The source that selects ``items`` and then ``selection``, quoted for a shell."""
        return shlex.quote(f"{self.name}::{','.join(filter(None, [joined_items(items), selection]))}")

    def leave_out(self, column: int, selection: str = "") -> str:
        """Advice on doing without a column, for a user who asked for ``selection``."""
        if self.is_object:
            return "drop that column"
        items = [selection] if selection and self.find(selection) else items_of(selection)
        others = [item for item in items if self.find(item) != [column]]
        if len(others) < len(items):
            return f"leave it out, as in {self.source(others)}" if others else "name another column"
        return f"leave it out, as in {self.source([*items, f'-{self.key(column)}'])}"

    def find(self, name: str) -> list[int]:
        """The columns of exactly that name, or else those of that name in any letter case."""
        exact, folded = self._by_name
        return exact.get(name) or folded.get(folded_name(name), [])

    @cached_property
    def _by_name(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        taken = set(self.titles)
        for j in self.columns:
            names = set(self.spellings.get(j, [self.key(j)]))
            if self.titles[j] or self.key(j) not in taken:
                for index, keys in (exact, names), (folded, set(map(folded_name, names))):
                    for key in keys:
                        index.setdefault(key, []).append(j)
        return exact, folded


@dataclass(frozen=True)
class Selection:
    #: In the order asked for.
    columns: list[int]
    #: Those that were named one by one, and those that were named or lie in a range.
    named: set[int]
    asked: set[int]
    excluded: set[int]


def select(schema: Schema, text: str) -> Selection:
    """Parse a list of names, inclusive ranges ``a:b`` and exclusions ``-a``. With no name, all are taken."""
    included: list[int] = []
    named: set[int] = set()
    excluded: set[int] = set()
    for item in [] if not text else [text] if schema.find(text) else items_of(text):
        if item.startswith("-") and not schema.find(item):
            excluded.update(_span(schema, item[1:]))
        else:
            span = _span(schema, item)
            included += span
            named.update((span[0], span[-1]))
    for column, count in Counter(included).most_common(1):
        if count > 1:
            raise InputError(f"{schema.name}::{text} selects {schema.called([column])} twice. Name it once.")
    stored = [j for j in schema.columns if j not in schema.partition_keys]
    columns = [j for j in included or stored if j not in excluded]
    if not columns:
        raise InputError(f"{schema.name}::{text} leaves no column to read. Exclude fewer.")
    return Selection(columns, named, set(included), excluded)


def select_named(schema: Schema, names: Sequence[str]) -> Selection | None:
    """The columns whose entries are called ``names``, in that order. None if one of them is absent."""
    columns: dict[int, None] = {}
    for name in names:
        lists = [j for j in schema.find(name.rpartition("[")[0]) if schema.kinds[j] == "lists"]
        if len(found := schema.find(name) or lists) != 1:
            return None
        columns[found[0]] = None
    return Selection(list(columns), set(columns), set(columns), set()) if columns else None


def joined_items(items: Iterable[str]) -> str:
    return ",".join(f'"{item}"' if "," in item else item for item in items)


def items_of(text: str) -> list[str]:
    """The names, ranges and exclusions in a selection."""
    return [item for item in next(csv.reader(text.splitlines(), skipinitialspace=True), []) if item]


def _span(schema: Schema, item: str) -> list[int]:
    """The columns that a name or a range stands for."""
    cuts = [] if schema.find(item) else [at for at, character in enumerate(item) if character == ":"]
    if not cuts:
        return [_only(schema, item)]
    # Either end may have a colon in its name.
    cut = next((at for at in cuts if schema.find(item[:at]) and schema.find(item[at + 1 :])), cuts[0])
    first, last = _only(schema, item[:cut]), _only(schema, item[cut + 1 :])
    if first > last:
        raise InputError(
            f"{schema.name} has '{schema.key(last)}' before '{schema.key(first)}', so the range {item} is "
            "empty. Swap its ends."
        )
    return list(range(first, last + 1))


def _only(schema: Schema, name: str) -> int:
    found, columns = schema.find(name), schema.columns
    if len(found) > 1:
        raise InputError(
            f"{schema.name} has {len(found)} columns named '{name}' (columns "
            f"{', '.join(str(j + 1) for j in found)}). Rename all but one."
        )
    if found:
        return found[0]
    if not any(schema.titles):
        raise InputError(
            f"{schema.name} has no header, so it has no column named '{name}'. Leave out '::{name}', or "
            f"give columns by number, from {columns[0] + 1} to {columns[-1] + 1}."
        )
    titles = ", ".join(map(schema.key, columns[:_LISTED])) + " and more" * (len(columns) > _LISTED)
    raise InputError(f"{schema.name} has no column named '{name}'. Its columns are: {titles}.")


def folded_name(name: str) -> str:
    """A header may start with '#', as PLINK's does."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("#").split())
