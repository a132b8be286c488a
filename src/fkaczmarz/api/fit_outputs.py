"""The files of a fit, and which of them an unfinished one may write."""

from dataclasses import dataclass, replace
from pathlib import Path

from fkaczmarz.api import history as history_files
from fkaczmarz.api.solve import check_outputs
from fkaczmarz.errors import InputError
from fkaczmarz.regression import model_file
from fkaczmarz.regression.model import Model, as_model
from fkaczmarz.regression.reporting import coefficients as coefficient_files
from fkaczmarz.runtime.runtime import PathName
from fkaczmarz.solution import Record, Status


@dataclass(frozen=True)
class FitOutputs:
    """Where each file goes, or None. ``update`` is the model that the fit adds to, or its path."""

    out: PathName | None
    coefficients: PathName | None
    history: PathName | None
    plot: PathName | None
    update: Model | PathName | None

    def check(self, inputs: list[Path], checkpoint: PathName | None) -> None:
        """Refuse, before any work is done, what could not or must not be written."""
        if self.out is not None:
            model_file.check_destination(self.out, inputs)
        models = [
            Path(path) for path in (self.out, self.update) if path is not None and not isinstance(path, Model)
        ]
        check_outputs([*inputs, *models], None, [checkpoint, self.coefficients, self.history, self.plot])
        if self.plot is not None:
            history_files.check_plot(self.plot)

    def write(self, model: Model, record: list[Record]) -> Model:
        """Return ``model``, whose last warning says why if it was not saved."""
        if self.history is not None:
            history_files.write_table(self.history, record)
        if self.coefficients is not None and model._beta_finished:
            coefficient_files.write_table(self.coefficients, model)
        if self.plot is not None and model._beta_finished:
            coefficient_files.write_plot(self.plot, model)
        if self.out is None:
            return model
        if reason := self._reason_to_withhold(model, self.out):
            return replace(model, warnings=[*model.warnings[:-1], f"{model.warnings[-1]} {reason}"])
        # The model comes last, so that an update that fails can be run again without adding its rows twice.
        model.save(self.out)
        return model

    def _reason_to_withhold(self, model: Model, out: PathName) -> str:
        if model.status is not Status.NOT_CONVERGED:
            return ""
        if self.update is not None:
            return f"The update is unfinished, so {out} was not written."
        if not model.rows:
            return f"There are no coefficients yet, so {out} was not written."
        if not model._beta_finished and _holds_finished_model(out):
            return f"{out} holds a finished model, so it was not replaced. Choose another `out` to keep this one."
        return ""


def _holds_finished_model(path: PathName) -> bool:
    try:
        return as_model(path, "`out`", with_summary=False)._beta_finished
    except InputError:
        return False
