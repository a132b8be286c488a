"""Which columns of a table are data and which are row labels. Whatever is assumed is said in a note or a warning."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeAlias

from fkaczmarz.arrays import Array
from fkaczmarz.formats.tables.natures import Nature, is_index, nature_of
from fkaczmarz.formats.tables.schema import Schema, Selection, select, select_named
from fkaczmarz.formats.tables.titles import names_index
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Role, SeveralArraysError
from fkaczmarz.storage.labels.base import Labels, sliced
from fkaczmarz.storage.scratch import Workspace

ColumnReader: TypeAlias = Callable[[int], Iterator[Array]]
#: A key that nobody named is looked for among so many columns at each edge, as each takes about 1 kB to describe.
_KEY_REACH = 256


@dataclass
class Roles:
    schema: Schema
    selection: str
    data: list[int] = field(default_factory=list)
    #: The columns of labels, each with whether it may be no label at all.
    labels: dict[int, bool] = field(default_factory=dict)
    #: The columns that the selection asks for by name, that are given as keys, and that it rules out as keys.
    named: set[int] = field(default_factory=set)
    keys: set[int] = field(default_factory=set)
    no_keys: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.schema.name + (f"::{self.selection}" if self.selection else "")

    def is_vector(self) -> bool:
        return len(self.data) == 1 and self.schema.kinds[self.data[0]] != "lists"

    def annotate(
        self, store: Store, widths: list[int], read: ColumnReader, read_other: ColumnReader | None = None
    ) -> Store:
        """Give ``store`` its labels and notes. ``widths`` go with ``data``.

        ``read`` yields a column of labels, and any other column too unless ``read_other`` does.
        """
        schema = self.schema
        store.notes[:0], store.warnings[:0] = self.notes, self.warnings
        store.table = "" if schema.is_object else schema.name

        def level(j: int) -> Labels:
            return Labels(
                schema.titles[j],
                partial(read if j in self.labels else read_other or read, j),
                schema.is_object,
                name=schema.key(j),
                excluded=j in self.no_keys,
            )

        store.row_labels += tuple(
            replace(level(j), title="" if _unnamed(schema, j) else schema.titles[j], weak=weak)
            for j, weak in self.labels.items()
        )
        data = set(self.data)
        others = [j for j in schema.columns if j not in self.labels and schema.kinds[j] != "lists"]
        store.other_columns = tuple(
            replace(
                level(j),
                weak=True,
                use="unread" if j not in data else "named" if j in self.named else "data",
                sample=cache(partial(schema.sample, j)),
            )
            for place, j in enumerate(others)
            if min(place, len(others) - 1 - place) < _KEY_REACH or j in self.keys
        )
        if any(schema.titles[j] for j in self.data):
            names = [
                f"{schema.key(j)}[{i}]" if schema.kinds[j] == "lists" else schema.key(j)
                for j, width in zip(self.data, widths, strict=True)
                for i in range(width)
            ]
            store.column_labels = (sliced("", names, of_object=schema.is_object),)
        return store


def assign_roles(schema: Schema, text: str, role: Role, workspace: Workspace | None = None) -> Roles:
    """The roles of the columns, for a user who selected ``text``. A column that is named is always data.

    The workspace's ``keys`` are labels, and its ``columns`` stand in for a selection where there is none.
    """
    wanted = select_named(schema, workspace.columns) if workspace and not text else None
    selection = wanted or select(schema, text)
    roles = Roles(schema, text, named=selection.named)
    roles.keys = keys = {j for name in (workspace.keys if workspace else ()) for j in schema.find(name)[:1]}
    natures: dict[int, Nature] = {
        j: "label"
        if j in keys
        else "data"
        if j in schema.partition_keys
        else nature_of(schema, j, j in selection.excluded)
        for j in schema.columns
    }
    if wanted and not any(natures[j] == "data" for j in set(schema.columns) - wanted.asked):
        # Nothing is picked out, so another order is for the caller to see.
        selection = replace(wanted, columns=sorted(wanted.columns))
    roles.data = [
        j
        for j in selection.columns
        if j in selection.named
        or natures[j] in ("data", "doubtful")
        or (j in selection.asked and j not in keys and schema.kinds[j] == "numbers")
    ]
    # A table of nothing but labels is read as it is, and so refused if they are not numbers.
    roles.data = roles.data or [j for j in selection.columns if j not in schema.index] or selection.columns
    if not selection.asked:
        _choose_among_lists(roles, natures, role)
    read, first = set(roles.data), min(roles.data)
    for j, nature in natures.items():
        if j not in read and (nature in ("label", "doubtful") or (nature == "remarks" and j < first)):
            roles.labels[j] = nature != "label" or not schema.titles[j] or is_index(schema, j)
    if selection.asked:
        # These would be left unread anyway, so excluding them can only say that they are not the key.
        idle = [j for j in selection.excluded - selection.asked - keys if j in natures]
        roles.no_keys = {j for j in idle if j not in roles.labels or nature_of(schema, j, False) != "data"}
    _explain(roles, selection, natures, role)
    if wanted and (others := [j for j in schema.columns if j not in read and j not in roles.labels]):
        roles.notes.append(
            f"{schema.name}: only the model's columns are used as features, and not {schema.called(others)}."
        )
    return roles


def _unnamed(schema: Schema, column: int) -> bool:
    """Whether a column of labels has only the name that a program gives any index."""
    title = schema.titles[column]
    return names_index(title) or (schema.kinds[column] == "numbers" and is_index(schema, column))


def _choose_among_lists(roles: Roles, natures: dict[int, Nature], role: Role) -> None:
    """A column of lists is a matrix in itself, so it is not joined to other columns unasked."""
    schema = roles.schema
    lists = [j for j in roles.data if schema.kinds[j] == "lists"]
    if not lists or len(roles.data) == 1:
        return
    scalars = [j for j in roles.data if schema.kinds[j] == "numbers" and natures[j] == "data"]
    fitting = scalars if role == "vector" and scalars else lists
    if len(fitting) > 1:
        remedy = (
            "Pass one" if schema.is_object else f"Name one, as in {schema.source([schema.key(fitting[0])])}"
        )
        raise SeveralArraysError(f"{schema.name} holds several arrays: {schema.called(fitting)}. {remedy}.")
    others = [j for j in roles.data if j != fitting[0]]
    roles.data = fitting
    roles.notes.append(
        f"{schema.name}: {schema.called(fitting)} is read, and not {schema.called(others)}."
        + f" To say which, name it, as in {schema.source([schema.key(fitting[0])])}." * (not schema.is_object)
    )


def _explain(roles: Roles, selection: Selection, natures: dict[int, Nature], role: Role) -> None:
    schema, read = roles.schema, set(roles.data)
    skipped = [j for j in selection.columns if j not in read and j not in schema.index]
    if labels := [j for j in skipped if natures[j] == "label"]:
        roles.notes.append(_taken_as_labels(schema, labels))
    if remarks := [j for j in skipped if natures[j] == "remarks"]:
        # Among the features it is probably one of them, and a fit without it would be another model.
        first, last = min(read), max(read)
        if inner := [j for j in remarks if first < j < last]:
            raise _text_among_numbers(roles, inner[0], role)
        (roles.notes if role == "vector" else roles.warnings).append(
            f"{schema.name}: the text in {schema.called(remarks)} is skipped. To fit categories, encode them "
            "as numbers first."
        )
    if len(read) > 1:
        doubtful = [j for j in roles.data if natures[j] == "doubtful" and j not in selection.asked]
        roles.warnings += [_doubt(roles, j) for j in doubtful]
    unread = [j for j in schema.partition_keys if j not in selection.excluded and j not in roles.labels]
    unread = [j for j in unread if len(set(schema.sample(j))) > 1]
    if unread and not selection.asked:
        (roles.notes if role == "vector" else roles.warnings).append(_keys_left_out(roles, unread))


def _keys_left_out(roles: Roles, keys: list[int]) -> str:
    schema, data = roles.schema, roles.data
    names = [schema.key(j) for j in data]
    names = [f"{names[0]}:{names[-1]}"] if len(data) > 2 and data[-1] - data[0] < len(data) else names[:20]
    numeric = [schema.key(j) for j in keys if schema.kinds[j] == "numbers"]
    without = schema.source([f"-{schema.key(j)}" for j in keys], roles.selection)
    return (
        f"{schema.name} is partitioned by {schema.called(keys)}, which the files do not hold and which is left "
        + (f"out. To read it, name it, as in {schema.source(names + numeric)}. " if numeric else "out. ")
        + f"To confirm that it is no feature, write {without}."
    )


def _taken_as_labels(schema: Schema, columns: list[int]) -> str:
    verb = "is" if len(columns) == 1 else "are"
    note = f"{schema.name}: {schema.called(columns)} {verb} taken as row labels and skipped."
    if not any(schema.titles):
        return f"{note} The table is read as having no header."
    if any(schema.kinds[j] == "numbers" for j in columns):
        return f"{note} To read it as data, {'pass a NumPy array' if schema.is_object else 'name it'}."
    return note


def _text_among_numbers(roles: Roles, column: int, role: Role) -> SeveralArraysError:
    schema = roles.schema
    message = (
        f"{schema.name} has {schema.sample(column)[0][:40]!r} {schema.top}in column {column + 1} "
        f"('{schema.key(column)}'), which is not a number. Encode that column as numbers, or "
        f"{schema.leave_out(column, roles.selection)}."
    )
    if role == "vector" and not schema.is_object:
        message += f" To read one column, name it, as in {schema.source([schema.key(roles.data[-1])])}."
    return SeveralArraysError(message)


def _doubt(roles: Roles, column: int) -> str:
    schema, first, last = roles.schema, roles.data[0], roles.data[-1]
    note = (
        f"{schema.name}: {schema.called([column])} is read as data, but its whole numbers may be row labels. "
        f"If they are, {schema.leave_out(column, roles.selection)}."
    )
    if schema.is_object or last - first + 1 != len(roles.data):
        return note
    whole = schema.source([f"{schema.key(first)}:{schema.key(last)}"])
    return f"{note} If it is data, name the columns, as in {whole}."
