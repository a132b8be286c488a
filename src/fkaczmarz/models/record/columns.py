"""Holding the columns of a table to a model's order, for a caller that goes on by position."""

from fkaczmarz.checks import Checks
from fkaczmarz.design.matching.by_name import match_columns
from fkaczmarz.io.store import Store


def require_order(checks: Checks, store: Store, role: str, known: list[str] | None) -> None:
    """Refuse a ``store`` whose named columns are not the model's, ``known``, in the model's order."""
    if known and match_columns(store, role, known, checks) is not store:
        checks.refuse(
            f"{store.titled(role)} has the model's columns in another order",
            f"Put them in the model's order ({','.join(known[:4])}{',…' if len(known) > 4 else ''})",
        )
