"""From the name of a method to its outcome."""

from fkaczmarz.engine.factoring import Factorizer
from fkaczmarz.engine.levelling import UnequalRows
from fkaczmarz.engine.outcome import Outcome
from fkaczmarz.engine.run import Run
from fkaczmarz.kaczmarz.examiners import Examiner, FactorExaminer
from fkaczmarz.kaczmarz.probing import ProbeExaminer
from fkaczmarz.methods.auto import solve_auto
from fkaczmarz.methods.direct import solve_direct
from fkaczmarz.methods.interlaced import solve_interlaced
from fkaczmarz.methods.pcg import solve_pcg
from fkaczmarz.methods.stiff import solve_stiff
from fkaczmarz.methods.wide import solve_wide


def run_method(run: Run) -> Outcome:
    if run.plan.wide:
        return solve_wide(run)
    try:
        return _run_named(run)
    except UnequalRows as found:
        if run.settings.steps:
            raise
        levelled = found.levelled
    run.method, run.reason = "direct", "a few rows dwarf the rest" if run.settings.method != "direct" else ""
    return solve_stiff(run, levelled)


def _run_named(run: Run) -> Outcome:
    steps, method = run.settings.steps, run.settings.method
    outcome: Outcome | None
    if method == "auto":
        return solve_auto(run)
    if method == "direct":
        return solve_direct(run, Factorizer(run))
    if method == "pcg":
        outcome = solve_pcg(run, Factorizer(run))
    else:
        examiner: Examiner = (
            FactorExaminer(Factorizer(run), steps) if run.plan.factored else ProbeExaminer(run)
        )
        outcome = solve_interlaced(run, examiner, steps)
    assert outcome is not None
    return outcome
