"""PLINK's tables of samples: two columns of ids, which version 1.9 does not name, and codes for missing values."""

import os

from fkaczmarz.io.tables.text.layout import Layout
from fkaczmarz.io.tables.text.numbers import is_number

#: For a quantity, and for a category.
MISSING_CODES = (-9, "NONE")
#: The columns of the files that have no header: those after the ids, and the stem of any further ones.
_EXTENSIONS = {
    ".eigenvec": ([], "PC"),
    ".fam": (["PAT", "MAT", "SEX"], "PHENO"),
    ".phe": ([], "PHENO"),
    ".pheno": ([], "PHENO"),
    ".cov": ([], "COVAR"),
    ".covar": ([], "COVAR"),
}
#: So many rows do not have the ids of PLINK by chance.
_FEWEST_ROWS = 10


def has_plink_header(names: list[str]) -> bool:
    return names[:1] in (["IID"], ["#IID"]) or names[:2] in (["FID", "IID"], ["#FID", "IID"])


def plink_names(path: str, layout: Layout) -> list[str] | None:
    """PLINK 2's names for the columns of a table with no header, if its extension or its ids show it is PLINK's."""
    if layout.delimiter not in (None, "\t") or layout.width < 3:
        return None
    pairs = [(row[0], row[1]) for row in layout.rows]
    if len(set(pairs)) < len(pairs) or any(
        is_number(id_) and not id_.isdigit() for pair in pairs for id_ in pair
    ):
        return None
    stem, extension = os.path.splitext(path.lower())
    extension = os.path.splitext(stem)[1] if extension in (".gz", ".bz2", ".xz") else extension
    # PLINK's --double-id gives each person a family of the same name. Other ids show themselves by being text.
    people = {person for family, person in pairs if family == person or not is_number(person)}
    if extension not in _EXTENSIONS and not len(people) == len(pairs) >= _FEWEST_ROWS:
        return None
    fixed, further = _EXTENSIONS.get(extension, ([], "PHENO"))
    return ["FID", "IID", *fixed, *(f"{further}{j}" for j in range(1, layout.width))][: layout.width]
