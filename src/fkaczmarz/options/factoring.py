"""The options of the commands that make and apply factors."""

from contextlib import suppress
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.options.kinds import POSITIVE, TOLERANCE, choice, flag, number, option, output, source, whole
from fkaczmarz.options.shared import ANY_SOURCE, FeatureNames, LongRun, MissingCodes, PathName, Running

#: Each kind of factorization, and its default tolerance.
KINDS = {"pca": 1e-6, "nmf": 1e-4, "als": 1e-3}


class RowsOfX(MissingCodes, Running):
    """How ``factor`` and ``transform`` read X."""

    x: Any = source("The matrix, m × n, dense or sparse.", in_python=ANY_SOURCE, kw_only=False)
    transpose_x: bool = flag("The source holds the plain transpose of X: features × samples.", default=False)
    long: bool = flag(
        "The source is a table with a row for each entry: its row's label, its column's label and its value.",
        default=False,
    )
    missing: str = choice(
        "For pca and nmf: refuse gaps, skip the rows that have any, or fill each with its column's mean.",
        ("error", "drop", "mean"),
        default="error",
    )

    def require_missing_suits(self, kind: str) -> None:
        if kind == "als" and self.missing != "error":
            raise InputError(
                "`kind='als'` uses the entries that are present, and skips gaps. Leave out `missing`."
            )


class FactorOptions(RowsOfX, FeatureNames, LongRun):
    k: int = whole(
        "The number of components. If X has a lower rank, there are only that many.",
        least=1,
        metavar="K",
        kw_only=False,
    )
    out: PathName = output(
        "A .zarr folder or an .h5 file, which xarray opens. It replaces only an earlier factor store.",
        "PATH",
        in_python="It gets `u` (m × k scores, with X's row labels), `v` (k × n), and `mean` and `scale` where they "
        "apply. That of a PCA has `singular_values` and `explained_variance_ratio`, and any other `component_norms`.",
        default="factors.zarr",
        kw_only=False,
    )
    kind: str | None = choice(
        "Principal components (the default), non-negative factors, or factors of only the entries that are present.",
        KINDS,
        default=None,
    )
    center: bool | None = flag(
        "For pca, which by default subtracts the mean of each column. A sparse X is not filled in.",
        default=None,
    )
    scale: bool = flag("For pca: divide each column by its standard deviation.", default=False)
    ridge: float | str | None = option(
        "For als: the penalty on the squares of the factors and offsets. By default auto, from held-out entries.",
        'float or "auto"',
        metavar="VALUE",
        default=None,
    )
    tol: float | None = number(
        "For pca, the relative error allowed in each singular value (1e-6). For nmf (1e-4) and als (1e-3), the "
        "relative fall of the loss in an iteration at which to stop.",
        TOLERANCE,
        default=None,
    )
    plot: PathName | None = output(
        "Draw the components' sizes, as .png, .svg or .pdf.", "FILE.png", default=None
    )

    def __post_init__(self) -> None:
        if self.long and self.kind is None:
            raise InputError(
                "`long=True` needs a `kind`. For ratings, where an absent pair is unknown, pass `kind='als'`. For "
                "counts, where it is 0, pass `kind='nmf'` or `kind='pca'`."
            )
        kind = self.kind = self.kind or "pca"
        self.require_missing_suits(kind)
        if self.ridge is not None and kind != "als":
            raise InputError("`ridge` is for `kind='als'`. Leave it out.")
        if kind != "pca" and self.scale:
            raise InputError(
                f"`scale=True` is for `kind='pca'`, and {kind} takes X in its own units. Leave it out."
            )
        if kind == "nmf" and self.center:
            raise InputError(
                "`center=True` would make X negative, which `kind='nmf'` cannot fit. Leave it out."
            )
        if kind == "als" and self.center is False:
            raise InputError(
                "`kind='als'` always fits offsets for rows and columns. Leave out `center=False`."
            )

    @property
    def fixed_ridge(self) -> float | None:
        """``ridge`` as a number, or None if it is to be chosen."""
        ridge = self.ridge
        if isinstance(ridge, str):
            if ridge == "auto":
                return None
            with suppress(ValueError):
                ridge = float(ridge)
        if ridge is None:
            return None
        POSITIVE._replace(wanted="a number above 0, or 'auto'").require("`ridge`", ridge)
        return float(ridge)


class TransformOptions(RowsOfX):
    factors: Any = option(
        "What fk factor wrote.",
        "path or dict",
        in_python="It may also be the report that `factor` returned.",
        metavar="PATH",
        role="stored",
        kw_only=False,
    )
    out: PathName | None = output(
        "A factor store of the new rows, as .zarr or .h5, or only their scores, as .npy, .csv, .parquet or .mat.",
        "PATH",
        default=None,
        kw_only=False,
    )
    labels: bool = flag(
        "Give a table with a header, X's labels and a column for each component. Parquet always is one.",
        in_python="Without `out`, it is a pandas data frame.",
        default=False,
    )
