"""The kinds of search, and one step of any of them."""

import time
import traceback
from dataclasses import dataclass

import fkaczmarz as fk
from honesty_search import classes, fit_trial, fits, logistic_trial, selection, systems, terms, trial

#: For each kind, ``draw(seed)`` and ``trial(case)``. A case describes itself as a string. A trial returns its
#: outcome in a few words, or raises ``trial.Dishonest``.
SEARCHES = {
    "solve": (systems.draw, trial.trial),
    "solve-table": (fits.draw_for_solve, fit_trial.trial_of_solve),
    "fit": (fits.draw, fit_trial.trial),
    "solve-wide": (fits.draw_wide_for_solve, fit_trial.trial_of_solve),
    "fit-wide": (fits.draw_wide, fit_trial.trial),
    "solve-compiled": (fits.draw_compiled_for_solve, fit_trial.trial_of_solve),
    "fit-compiled": (fits.draw_compiled, fit_trial.trial),
    "terms": (terms.draw, terms.trial),
    "lasso": (selection.draw, selection.trial),
    "poisson": (selection.draw_counts, selection.trial),
    "binomial": (selection.draw_shares, selection.trial),
    "logistic": (classes.draw, logistic_trial.trial),
}
#: The beginnings of the outcomes that fail a search.
FINDINGS = ("FALSE SUCCESS", "CRASH", "INPUT ERROR")


@dataclass(frozen=True)
class Result:
    seed: int
    case: str
    outcome: str
    detail: str
    #: Of CPU, for the product and the judge together.
    seconds: float

    def __str__(self) -> str:
        return f"{self.seed}: {self.case}: {self.outcome}" + f": {self.detail}" * bool(self.detail)


def examine(kind: str, seed: int) -> Result:
    """Draw and try one case. Every case is valid input, so any exception is a finding."""
    (draw, attempt), started = SEARCHES[kind], time.process_time()
    case, detail = draw(seed), ""
    try:
        outcome = attempt(case)
    except trial.Dishonest as error:
        outcome, detail = "FALSE SUCCESS" + f" in {error.quantity}" * bool(error.quantity), str(error)
    except fk.InputError as error:
        outcome, detail = "INPUT ERROR", str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome, detail = "CRASH", f"{error!r} at {place.filename}:{place.lineno}"
    return Result(seed, str(case), outcome, detail, time.process_time() - started)
