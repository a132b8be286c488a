"""PLINK's tables of samples: two columns of ids, which version 1.9 does not name, and -9 for a missing value."""

import os
from collections.abc import Sequence

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.formats.text.cells import Row, is_number

MISSING = -9.0
#: The columns of the files that have no header: those after the ids, and the stem of any further ones.
_EXTENSIONS = {
    ".eigenvec": ([], "PC"),
    ".fam": (["PAT", "MAT", "SEX"], "PHENO"),
    ".phe": ([], "PHENO"),
    ".pheno": ([], "PHENO"),
    ".cov": ([], "COVAR"),
    ".covar": ([], "COVAR"),
}
#: Two columns of so many distinct values are not equal by chance.
_FEWEST_ROWS = 10


def has_plink_header(names: Sequence[str] | None) -> bool:
    first = list(names or ())[:2]
    return first[:1] in (["IID"], ["#IID"]) or first in (["FID", "IID"], ["#FID", "IID"])


def has_plink_extension(path: str) -> bool:
    return _extension(path) in _EXTENSIONS


def _extension(path: str) -> str:
    stem, extension = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] if extension in (".gz", ".bz2", ".xz") else extension


def starts_with_ids(rows: list[Row]) -> bool:
    """Whether ``rows`` could start with a family's and a person's id: whole numbers or text, no pair twice."""
    pairs = [tuple(cells[:2]) for _, cells in rows if len(cells) > 2]
    whole = all(cell.isdigit() or not is_number(cell) for pair in pairs for cell in pair)
    return whole and len(set(pairs)) == len(rows) > 1


def plink_names(path: str, rows: list[Row], width: int) -> list[str] | None:
    """PLINK 2's names for the columns of a table with no header, if its extension or its ids show it is PLINK's."""
    if not starts_with_ids(rows):
        return None
    # PLINK's --double-id gives each person a family of the same name.
    doubled = len(rows) >= _FEWEST_ROWS and all(cells[0] == cells[1] for _, cells in rows)
    if not has_plink_extension(path) and not doubled:
        return None
    fixed, further = _EXTENSIONS.get(_extension(path), ([], "PHENO"))
    return ["FID", "IID", *fixed, *(f"{further}{j}" for j in range(1, width))][:width]


class PlinkCodes:
    """Watches the values of a table that is PLINK's or may be, for the codes by which PLINK marks a missing one."""

    def __init__(self, name: str, width: int) -> None:
        self._name = name
        self.count = 0
        #: For each column, which of 0, 1 and 2 it has, and whether it has any other value.
        self._seen = np.zeros((4, width), bool)

    def observe(self, values: Array) -> None:
        """Take in some rows of the table."""
        missing = values == MISSING
        self.count += int(missing.sum())
        codes = [values == code for code in range(3)]
        other = ~np.logical_or.reduce([*codes, missing, np.isnan(values)])
        self._seen |= np.array([*codes, other]).any(axis=1)

    def doubts_of_phenotypes(self) -> list[str]:
        if not (self._seen[:3].all(axis=0) & ~self._seen[3]).any():
            return []
        return [
            f"{self._name} has only the values 0, 1 and 2, and its zeros are read as numbers. If it is a "
            "case/control phenotype, in which PLINK takes 0 for a missing value, write them as NA."
        ]
