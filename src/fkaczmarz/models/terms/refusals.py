"""The options that cannot go with covariates, fixed effects, groups or the lasso."""

from fkaczmarz.errors import InputError
from fkaczmarz.models.model import Model
from fkaczmarz.models.request import Request
from fkaczmarz.options.commands import FitOptions


def refuse_combinations(options: FitOptions, request: Request, old: Model | None) -> None:
    """``old`` is the model to update."""
    given = [name for name in ("covariates", "absorb", "groups") if getattr(options, name) is not None]
    if options.errors == "clustered" and "groups" not in given:
        raise InputError("`errors='clustered'` needs each row's group. Pass `groups`.")
    if "groups" in given and not (options.errors == "clustered" or request.folds or request.chooses):
        raise InputError(
            "`groups` is for `folds` and for `errors='clustered'`. Ask for one, or leave it out."
        )
    if options.shuffle and not (request.folds or request.chooses):
        raise InputError("`shuffle=True` deals the rows to folds, but there are none. Pass `folds`.")
    if "absorb" in given and options.family != "linear":
        raise InputError(
            f"`absorb` is only for `family='linear'`. In a {options.family} fit, pass those columns as `covariates`, "
            "and name any that hold numbers in `categorical`."
        )
    if "absorb" in given and (request.folds or request.chooses):
        raise InputError(
            "`absorb` fits its effects to all rows, so none could be held out for `folds` or a choice of penalty. "
            "Give one `ridge` or `l1` and no `folds`, or pass those columns as `covariates`."
        )
    if "covariates" in given and options.rcond is not None:
        raise InputError(
            "`rcond` would drop directions of the `covariates` too. Use `ridge` to damp those of UV."
        )
    changing = [f"`{name}`" for name in given if name != "groups"] + (
        ["`scale=True`"] if options.scale else []
    )
    if changing and (old is not None or options.updatable):
        raise InputError(
            f"A fit with {changing[0]} cannot be updated, or be an update. Fit all the rows at once: a list or a "
            "pattern of files is read as one source."
        )
    if options.class_weight and options.family != "logistic":
        raise InputError("`class_weight` is only for `family='logistic'`. Leave it out, or pass `weights`.")
    if options.class_weight and options.errors == "classical":
        raise InputError(
            "`errors='classical'` would take the weights of `class_weight` for numbers of rows. Ask for "
            "`errors='robust'`."
        )
    if old is None:
        return
    if (had_offset := bool(old._terms and old._terms.offset)) != (options.offset is not None):
        state = "with `offset`. Pass that of the new rows" if had_offset else "without `offset`. Leave it out"
        raise InputError(
            f"The model to update was fitted {state}, or fit all the rows anew without `update`."
        )
    if old.covariate_names or (old._terms and (old._terms.absorb or old._terms.scaled)):
        raise InputError(
            "The model to update has covariates, fixed effects or standardized features, and keeps no summary of "
            "its rows. Fit all the rows anew, without `update`."
        )
    if "groups" in given or options.shuffle:
        raise InputError(
            "`groups` and `shuffle=True` need the model's old rows, and a model keeps only their summary. Leave them "
            "out, or fit all the rows anew without `update`."
        )


def refuse_beside_lasso(request: Request, rcond: float | None) -> None:
    if not request.selects:
        return
    option = "`l1`" if request.l1s != (0.0,) else "`nonnegative=True`"
    if request.family != "linear":
        raise InputError(f"{option} is only for `family='linear'`. Use `ridge` in a {request.family} fit.")
    if request.errors:
        raise InputError(
            f"`errors` would be wrong with {option}: the same rows choose which coefficients are 0, so the others are "
            "biased and not normal. Leave it out, or fit the features that were kept to other rows."
        )
    if rcond is not None:
        raise InputError(
            f"`rcond` drops directions, and {option} drops columns. Use `ridge` to damp weak ones."
        )
    if all(values is None or len(values) > 1 for values in (request.ridges, request.l1s)):
        raise InputError("Only one of `ridge` and `l1` may be a list or auto. Give one value for the other.")
