"""The options of the commands that make and apply factors."""

from typing import Any

from fkaczmarz.options.kinds import (
    TOLERANCE,
    flag,
    number,
    output,
    source,
    whole,
)
from fkaczmarz.options.shared import (
    ANY_SOURCE,
    FeatureNames,
    LongRun,
    MissingCodes,
    PathName,
    Running,
)


class FactorOptions(FeatureNames, MissingCodes, Running, LongRun):
    x: Any = source("The matrix, m × n, dense or sparse.", in_python=ANY_SOURCE, kw_only=False)
    k: int = whole(
        "The number of components. If X has a lower rank, there are only that many.",
        least=1,
        metavar="K",
        kw_only=False,
    )
    out: PathName = output(
        "A .zarr folder or an .h5 file, which xarray opens. It replaces only an earlier factor store.",
        "PATH",
        in_python="It gets `u` (m × k scores, with X's row labels), `v` (k × n, with orthonormal rows), "
        "`singular_values`, `explained_variance_ratio`, and `mean` and `scale` where they apply.",
        default="factors.zarr",
        kw_only=False,
    )
    transpose_x: bool = flag("The source holds the plain transpose of X: features × samples.", default=False)
    center: bool = flag("Subtract the mean of each column. A sparse X is not filled in.", default=True)
    scale: bool = flag("Divide each column by its standard deviation.", default=False)
    tol: float = number("The relative error allowed in each singular value.", TOLERANCE, default=1e-6)
    plot: PathName | None = output(
        "Draw the explained variance, as .png, .svg or .pdf.", "FILE.png", default=None
    )
