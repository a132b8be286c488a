"""The options of each public function, which are also those of the command of its name."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from fkaczmarz.options.kinds import (
    NOT_NEGATIVE,
    Rule,
    choice,
    flag,
    number,
    option,
    output,
    source,
    whole,
)
from fkaczmarz.options.shared import (
    ANY_SOURCE,
    Factors,
    FeatureNames,
    LeastSquares,
    MemoryCap,
    PathName,
    Reading,
    Reporting,
    Running,
    Scratch,
    Seeded,
)

if TYPE_CHECKING:
    from fkaczmarz.models.model import Model
    from fkaczmarz.solution import Iterate

FAMILIES = ("linear", "logistic", "poisson", "binomial")
STEPS = ("rk", "rek", "rgs", "regs")
METHODS = ("auto", "pcg", "direct", *STEPS, *(f"{first}-{second}" for first in STEPS for second in STEPS))
_METHOD = Rule(
    f"auto, pcg, direct, one of {', '.join(STEPS)}, or a pair of those such as rek-rk",
    METHODS.__contains__,
    ". Choose",
)


class SolveOptions(LeastSquares):
    method: str = option(
        f"Choose {_METHOD.wanted}. A single kind of Kaczmarz step is for UV, and a pair for U and V.",
        "str",
        metavar="NAME",
        rule=_METHOD,
        default="auto",
    )
    schedule: str = choice(
        "How Kaczmarz steps choose rows: in shuffled blocks, or by the paper's independent draws.",
        ("blocks", "paper"),
        default="blocks",
    )
    check: str = choice(
        "Check the answer against every row, or against fresh random rows.",
        ("full", "sample"),
        default="full",
    )
    ridge: float = number("Add this times ‖β‖² to the loss.", NOT_NEGATIVE, metavar="LAMBDA", default=0.0)
    out: PathName | None = output("Write β there, as .npy, .csv, .zarr, .h5 or .mat.", "PATH", default=None)
    plot: PathName | None = output(
        "Draw the convergence record, or after one pass the spectrum, as .png, .svg or .pdf.",
        "FILE.png",
        default=None,
    )
    callback: "Callable[[Iterate], object] | None" = option(
        "Called at each progress point with an object that has `iteration` and `beta`. Return True to stop.",
        "callable",
        role="python only",
        default=None,
    )


class FitOptions(LeastSquares, FeatureNames):
    family: str = choice(
        "The model of y, which for logistic is one column of classes, for poisson one of counts, and for binomial one "
        "of shares, with the trials as `weights`. `update`, `updatable` and `rcond` are only for linear.",
        FAMILIES,
        default="linear",
    )
    intercept: bool = flag("Fit an intercept, which no ridge shrinks.", default=True)
    covariates: Any = source(
        "Columns beside UV that no penalty shrinks. Text gives dummies, and a*b in a selection a product.",
        default=None,
    )
    offset: Any = source(
        "One column that is added to the linear predictor, such as the logarithm of an exposure.",
        default=None,
    )
    class_weight: str | None = choice(
        "Weight the rows of a logistic fit so that every class counts the same.", ("balanced",), default=None
    )
    categorical: str | Sequence[str] | None = option(
        "Columns of numbers or dates that are categories, in the covariates or in a table U without V.",
        "str or sequence of str",
        metavar="A,B",
        default=None,
    )
    absorb: Any = source(
        "Columns of fixed effects, for the linear family. They are fitted, but get no errors and are not listed.",
        default=None,
    )
    groups: Any = source(
        "Each row's group, which folds keep whole and clustered errors sum over.", default=None
    )
    scale: bool = flag(
        "Let the penalty act on standardized features. β is reported for the raw ones.", default=False
    )
    shuffle: bool = flag("Deal the rows, or their groups, to the folds at random, by `seed`.", default=False)
    x_mean: Any = source(
        "The n means that were taken from X before it was factored. The intercept is then that of raw rows.",
        default=None,
    )
    x_scale: Any = source(
        "The n values by which X's columns were then divided. The ridge acts on the scaled features, and β is "
        "reported for the raw ones.",
        default=None,
    )
    ridge: Any = option(
        "λ, a comma-separated list to choose from, or auto for a grid. By default 0, or those of `update`.",
        'float or sequence of float or "auto"',
        metavar="LAMBDA",
        default=None,
    )
    l1: Any = option(
        "μ of the lasso, which adds μ‖β‖₁ to half the squared error: a value, a list or auto, as for `ridge`. It is "
        "scikit-learn's alpha times the rows.",
        'float or sequence of float or "auto"',
        metavar="MU",
        default=None,
    )
    nonnegative: bool = flag("Keep every coefficient of UV at 0 or above, in a linear fit.", default=False)
    folds: int | None = whole(
        "Score each penalty by so many contiguous folds. By default, by generalized cross-validation, or for other "
        "families and the lasso by five folds.",
        least=2,
        metavar="K",
        default=None,
    )
    errors: str | None = choice(
        "Find standard errors. Robust ones are HC1, or for two classes HC0. Clustered ones need `groups`.",
        ("classical", "robust", "clustered"),
        default=None,
    )
    missing: str = choice(
        "Refuse missing values, or skip their rows and the columns of V that are all missing.",
        ("error", "drop"),
        default="error",
    )
    update: "Model | PathName | None" = option(
        "Add these rows to that model's, whose ridge values, `rcond`, names, means and scales carry over. It may "
        "also be `out`.",
        "Model or path",
        metavar="MODEL",
        role="stored",
        default=None,
    )
    updatable: bool | None = flag(
        "Keep the summary that `update` needs even where the rows are so few that it gives them away.",
        in_python="None keeps any summary, but asks for none.",
        may_be_none=True,
        default=False,
    )
    out: PathName | None = output(
        "Save the model there. An unfinished β never replaces a finished one.", "FILE.h5", default=None
    )
    coefficients: PathName | None = output(
        "Write the names and the estimates as CSV, with any errors, t or z, and p.", "FILE.csv", default=None
    )
    plot: PathName | None = output(
        "Draw the error against the ridge, and the largest coefficients, as .png, .svg or .pdf.",
        "FILE.png",
        default=None,
    )


class PredictOptions(Factors, Running):
    beta: Any = source("The coefficients, n or n × r.", default=None, kw_only=False)
    model: "Model | PathName | None" = option(
        "In place of `beta`. Its intercept is added, and without `v`, `u` holds raw rows of X.",
        "Model or path",
        metavar="FILE.h5",
        role="stored",
        default=None,
    )
    y: Any = source("The true values, m or m × r, against which to score the predictions.", default=None)
    covariates: Any = source("Those of the new rows, for a model that has covariates.", default=None)
    absorb: Any = source("The levels of the new rows, for a model that has fixed effects.", default=None)
    offset: Any = source("That of the new rows, for a model that was fitted with one.", default=None)
    missing: str = choice(
        "Refuse missing values, or predict NaN for a gap or an unknown level and score only the rows that have a y.",
        ("error", "drop"),
        default="error",
    )
    out: PathName | None = output(
        "Stream the predictions there, as .npy, .csv, .parquet, .zarr, .h5 or .mat.", "PATH", default=None
    )
    labels: bool = flag(
        "Give a table with a header, U's labels and a column for each target. Parquet always is one.",
        in_python="Without `out`, it is a pandas object.",
        default=False,
    )
    probabilities: bool = flag(
        "With a logistic model, give each class's probability, and not the likeliest class.", default=False
    )


class PackOptions(Running):
    source: Any = source("The matrix.", in_python=ANY_SOURCE, kw_only=False)
    dest: PathName = output(
        "A .zarr folder, an .h5 file or an s3:// URL. The store appears whole or not at all.",
        "DEST",
        kw_only=False,
    )
    rows_only: bool = flag(
        "Leave out the column copy, which only Kaczmarz steps on columns read.", default=False
    )
    plain_columns: bool = flag(
        "Keep the columns as they are even if they are correlated, as the paper's schedule reads them.",
        default=False,
    )
    gram: bool = flag("Add the k × k triangular factor that lets later solves take one pass.", default=False)
    compress: bool = flag("Compress the chunks, with zstd in Zarr and gzip in HDF5.", default=False)
    transpose: bool = flag("The source holds the plain transpose.", default=False)
    overwrite: bool = flag("Replace an earlier packed store. Nothing else is ever replaced.", default=False)


class GenerateOptions(Seeded, MemoryCap, Reporting):
    directory: PathName = output(
        "It is created if it is absent. An earlier generated problem in it is replaced, and nothing else is.",
        "DIR",
        kw_only=False,
    )
    m: int = whole("The rows of U.", least=1)
    k: int = whole("The columns of U, and the rows of V.", least=1)
    n: int = whole("The columns of V.", least=1)
    noise: float = number(
        "‖residual‖ / ‖UVβ‖. Only y depends on it.",
        Rule("at least 0 and below 1e100", lambda x: NOT_NEGATIVE.holds(x) and x < 1e100),
        default=0.0,
    )
    complex: bool = flag("Draw complex numbers.", default=False)
    format: str = choice("The format of the factors: .zarr or .h5.", ("zarr", "hdf5"), default="zarr")


class InfoOptions(Reading):
    source: Any = source(
        "A container with several arrays and no NAME is only listed.", in_python=ANY_SOURCE, kw_only=False
    )
    verify: bool = flag("Read everything, and refuse damage, NaN or Inf.", default=False)


class OpenOptions(Reading, Scratch):
    source: Any = source(
        "The matrix. The rows that are then asked for do not count towards `memory`.",
        in_python=ANY_SOURCE,
        kw_only=False,
    )
