"""Opening the user's sources, and refusing shapes that do not fit together."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

from fkaczmarz.arrays import DType, double
from fkaczmarz.errors import InputError
from fkaczmarz.formats.sources import open_source, source_text, split_source
from fkaczmarz.inputs.aligning import aligned, choose_key
from fkaczmarz.inputs.keys import Key, Rank, likely_keys, named_level, parse_on
from fkaczmarz.inputs.matching import (
    check_keys_unfitted,
    check_names,
    check_orientation,
    check_rows,
    check_target_apart,
)
from fkaczmarz.inputs.singular import with_singular_values
from fkaczmarz.passes.finite import V_REMEDY
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.faults import MissingValueError
from fkaczmarz.storage.labels.base import Axis
from fkaczmarz.storage.scratch import ReadAhead, Workspace

#: The inputs that hold observations, to which ``Workspace.na`` applies.
_OBSERVED = ("U", "X", "x", "y", "weights")


@dataclass(frozen=True)
class Inputs:
    """U is m × k, V is k × n, y is m × r and the weights are m × 1. ``flat`` says that y is a vector."""

    u: Store
    v: Store | None
    y: Store
    weights: Store | None
    flat: bool

    @property
    def named(self) -> dict[str, Store]:
        stores = {"U": self.u, "V": self.v, "y": self.y, "weights": self.weights}
        return {role: store for role, store in stores.items() if store is not None}

    @property
    def dtype(self) -> DType:
        return double(*(store.dtype for store in self.named.values()))


@dataclass(frozen=True)
class Opener:
    """Opens sources, which stay open as long as ``stack``."""

    stack: ExitStack
    workspace: Workspace
    #: The key columns by which rows are aligned: KEY, U_KEY=Y_KEY, or several of those.
    on: str | Sequence[str] | None = None
    #: y, by the identity of its source, if it was opened early to find the key, and that key.
    _early: dict[int, tuple[Store, Key]] = field(default_factory=dict, init=False, repr=False)

    def open(
        self, source: Any, label: str, role: Role, keys: Sequence[str] = (), columns: Sequence[str] = ()
    ) -> Store:
        """``keys`` and ``columns`` apply to a table, as ``Workspace`` describes."""
        if source is None:
            raise InputError(f"{label} is None, but an array or the path of one is needed.")
        na = self.workspace.na if label in _OBSERVED else ()
        workspace = replace(self.workspace, na=na, keys=tuple(keys), columns=tuple(columns))
        if label not in ("U", "X"):
            workspace = replace(
                workspace, allow_origins=False, ahead=workspace.ahead if role == "vector" else None
            )
        return self.stack.enter_context(open_source(source, label, workspace, role))

    def factors(
        self,
        u: Any,
        v: Any,
        transpose_u: bool,
        transpose_v: bool,
        s: Any = None,
        columns: Sequence[str] | None = None,
        y: Any = None,
    ) -> tuple[Store, Store | None]:
        """U, and V or None. With the singular values ``s``, the second is diag(s)·V.

        ``columns`` are picked from U if it is a table that has them. ``y`` is given if it will be aligned, since a
        column that it shares with U may be the key, and is then no part of U.
        """
        if transpose_u:
            # Origins belong to columns, which the table's are then not.
            left = Opener(self.stack, replace(self.workspace, allow_origins=False)).open(u, "U", "matrix").T
        else:
            left = self._rows_of_u(u, columns or (), y)
        right = self._v(left, v, transpose_u, transpose_v)
        if right is not None:
            check_orientation(left, right, _transpose_hint("it", "`transpose_v=True`", transpose_v))
            check_names(left, "U", right, "V")
        if s is not None:
            values = self.open(s, "s", "vector")
            check_names(left, "U", values.T if values.shape[0] == 1 else values, "s")
            right = with_singular_values(left, values, right)
        return left, right

    def _rows_of_u(self, source: Any, columns: Sequence[str], y: Any) -> Store:
        u = self.open(source, "U", "matrix", parse_on(self.on)[0] if self.on is not None else (), columns)
        if y is None or self.on is not None or not any(level.use == "data" for level in u.other_columns):
            return u
        targets = self.open(y, "y", "vector")
        if targets.shape[0] == 1 < u.shape[0]:
            targets.close()
            return u
        key = choose_key(u, targets, "y", self.workspace)
        if (names := _fitted(key, key.ours)) and not isinstance(source, Store):
            u.close()
            u = self.open(source, "U", "matrix", names, columns)
            key = replace(key, ours=tuple(named_level(u, "U", level.selector) for level in key.ours))
        self._early[id(y)] = targets, key
        return u

    def _v(self, left: Store, v: Any, transpose_u: bool, transpose_v: bool) -> Store | None:
        if v is None:
            if transpose_v:
                raise InputError("`transpose_v=True` was given without V. Pass V, or leave the option out.")
            return None
        try:
            right = self.open(v, "V", "matrix")
        except MissingValueError as error:
            raise MissingValueError(error.args[0], V_REMEDY) from None
        right = right.T if transpose_v else right
        (rows, inner), (height, width) = left.shape, right.shape
        if height != inner:
            hint = "Check that they are factors of the same matrix."
            if width == inner:
                hint = _transpose_hint("it", "`transpose_v=True`", transpose_v)
            elif height == rows:
                hint = _transpose_hint("U", "`transpose_u=True`", transpose_u)
            elif width == rows:
                hint = "If both are stored the other way round, change `transpose_u` and `transpose_v`."
            raise InputError(
                f"{describe('V', right)}, but {left.titled('U')} has {inner} columns, so V needs {inner} rows. "
                f"{hint}{_notes(left)}{_notes(right)}"
            )
        return right

    def column(self, source: Any, label: str, rows: int, why: str) -> tuple[Store, bool]:
        """A source with ``rows`` rows, and whether it is a vector. A single row counts as a vector."""
        store = self.open(source, label, "vector")
        if store.shape[0] == rows:
            return store, store.vector
        if store.shape == (1, rows):
            return store.T, True
        hint = " Save it with one column for each right-hand side." if store.shape[1] == rows else ""
        raise _LengthError(
            f"{describe(label, store)}, but {why}, so {label} needs {rows} rows.{hint}{_notes(store)}", store
        )

    def beside(self, u: Store, source: Any, label: str, align: bool) -> tuple[Store, bool]:
        """A source with a row for each of U's, and whether it is a vector. ``align`` matches them by label."""
        if align:
            return self._aligned(u, source, label)
        store, flat = self.column(source, label, u.shape[0], f"{u.titled('U')} has {u.shape[0]} rows")
        check_rows(u, store, label)
        check_keys_unfitted(u, store, label)
        return store, flat

    def _aligned(self, u: Store, source: Any, label: str) -> tuple[Store, bool]:
        ours, theirs = parse_on(self.on) if self.on is not None else ((), ())
        # The weights may name the key as either table does.
        store, key = self._early.pop(id(source), (None, None))
        store = store or self.open(source, label, "vector", theirs if label == "y" else theirs + ours)
        flat = store.shape[0] == 1 < u.shape[0]
        store = store.T if flat else store
        if ours:
            spellings = [
                (name,) if label == "y" else (name, also) for name, also in zip(theirs, ours, strict=True)
            ]
            key = Key(
                tuple(named_level(u, "U", name) for name in ours),
                tuple(named_level(store, label, *names) for names in spellings),
            )
        key = key or choose_key(u, store, label, self.workspace)
        if not ours and (names := _fitted(key, key.theirs)) and not isinstance(source, Store):
            store.close()
            store = self.open(source, label, "vector", names)
            key = replace(
                key, theirs=tuple(named_level(store, label, level.selector) for level in key.theirs)
            )
        if not ours:
            check_keys_unfitted(u, store, label)
        copy = self.stack.enter_context(aligned(u, store, label, self.workspace, key=key))
        return copy, flat or store.vector

    def targets(self, u: Store, y: Any, transpose_u: bool = False, align: bool = False) -> tuple[Store, bool]:
        """y in the order of U's rows, and whether it is a vector."""
        try:
            targets, flat = self.beside(u, y, "y", align)
        except _LengthError as error:
            message, found = error.args
            hint = "Check that they describe the same samples."
            if u.shape[1] in found.shape and u.shape[1] > 1:
                hint = _transpose_hint("U", "`transpose_u=True`", transpose_u)
            elif likely_keys(u, found, objections=False):
                hint += " Both have row labels, by which `align=True` would match them."
            raise InputError(f"{message} {hint}{_notes(u)}") from None
        check_target_apart(u, targets)
        return targets, flat

    def coefficients(self, last: Store, role: str, beta: Any, align: bool) -> tuple[Store, bool]:
        """β for the columns of ``last``, the factor called ``role``, and whether it is a vector."""
        n = last.shape[1]
        if not align:
            store, flat = self.column(beta, "beta", n, f"{last.titled(role)} has {n} columns")
            check_names(last, role, store, "beta")
            return store, flat
        store = self.open(beta, "beta", "vector")
        if last.column_labels and store.row_labels:
            return self.stack.enter_context(
                aligned(last.T, store, "beta", self.workspace, role)
            ), store.vector
        store.warnings.append(
            f"`align=True` changes nothing: there is no y, and beta and the columns of {role} are not both named."
        )
        return self.coefficients(last, role, store, False)

    def system(
        self,
        u: Any,
        v: Any,
        y: Any,
        weights: Any,
        transpose_u: bool,
        transpose_v: bool,
        s: Any = None,
        align: bool = False,
    ) -> Inputs:
        names = (
            [] if align or self.on is not None or self.workspace.ahead else _selections_beside(u, y, weights)
        )
        if names:
            with closing(ReadAhead(names)) as ahead:
                opener = replace(self, workspace=replace(self.workspace, ahead=ahead))
                return opener.system(u, v, y, weights, transpose_u, transpose_v, s)
        left, right = self.factors(u, v, transpose_u, transpose_v, s, y=y if align else None)
        targets, flat = self.targets(left, y, transpose_u, align)
        scales = None if weights is None else self.beside(left, weights, "weights", align)[0]
        if scales is not None and (scales.shape[1] != 1 or scales.dtype.kind == "c"):
            raise InputError(
                f"{describe('weights', scales)} of type {scales.dtype}, but one real number for each row is "
                "needed."
            )
        return Inputs(left, right, targets, scales, flat)


def _selections_beside(u: Any, *others: Any) -> list[str]:
    """The selections of those of ``others`` that are taken from the same path as U."""
    (path, _), *rest = (split_source(source_text(source) or "") for source in (u, *others))
    return [name for other, name in rest if name and other == path]


class _LengthError(InputError):
    def __str__(self) -> str:
        return str(self.args[0])


def describe(role: str, store: Store) -> str:
    rows, columns = store.shape
    return f"{store.titled(role)} " + (f"has {rows} entries" if store.vector else f"is {rows} × {columns}")


def _fitted(key: Key, levels: Axis) -> list[str]:
    """The columns among ``levels``, one side of ``key``, that were read as data only for want of knowing better."""
    return [level.selector for level in levels if level.use == "data" and key.rank != Rank.FRACTIONS]


def _notes(store: Store) -> str:
    """How a source was read, as with a skipped blank row, often explains its shape."""
    return "".join(f" Note: {note}" for note in store.reported)


def _transpose_hint(subject: str, option: str, given: bool) -> str:
    return f"Try without {option}." if given else f"If {subject} is stored transposed, pass {option}."
