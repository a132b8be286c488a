"""Choosing a method, and changing to another when it stalls."""

import math
from dataclasses import dataclass

from fkaczmarz.arrays import MB
from fkaczmarz.engine.factoring import Factorizer
from fkaczmarz.engine.outcome import Outcome, conclude
from fkaczmarz.engine.run import Run
from fkaczmarz.kaczmarz.examiners import FactorExaminer
from fkaczmarz.kaczmarz.probing import ProbeExaminer
from fkaczmarz.machine import DiskWatch
from fkaczmarz.methods.cg import solve_unfactored
from fkaczmarz.methods.descent.costs import LARGE_BYTES, Forecast, Rates, direct_seconds, single_seconds
from fkaczmarz.methods.direct import solve_direct
from fkaczmarz.methods.interlaced import solve_interlaced
from fkaczmarz.methods.pcg import GiveWay, SampleOrder, descend, solve_pcg

_SMALL = 16 * MB
#: Up to this condition number, and on a U that is not large, Kaczmarz steps take no time to speak of. Elsewhere
#: the sample's own answer, which pcg starts from, ends a consistent system sooner.
_QUICK_STEPS = 4.0
#: A route with more passes must promise to be this many times as fast, since it is the less certain.
_WORTH_A_PASS = 1.05
#: And pcg must look this many times as slow to be left, since its first passes understate its rate.
_WORTH_A_CHANGE = 1.5


@dataclass
class _Choice:
    """The stage that ``auto`` has reached, and why. A resumed run goes on from there."""

    stage: str = "start"
    reason: str = ""
    #: For pcg: its ``SampleOrder``, the seconds in which all rows could be factored instead, and the seconds
    #: that a pass should take, if that was timed.
    order: tuple[int, bool] | None = None
    rival: float | None = None
    pace: float | None = None

    def move(self, run: Run, stage: str, reason: str) -> None:
        run.checkpoint.forget("kaczmarz")
        self.stage, self.reason, run.reason = stage, reason, reason


def solve_auto(run: Run) -> Outcome:
    choice = run.checkpoint.resume("auto", _Choice())
    run.reason = choice.reason
    return (_with_factors if run.plan.factored else _without_factors)(run, choice)


def _without_factors(run: Run, choice: _Choice) -> Outcome:
    examiner, cramped = ProbeExaminer(run), "k × k matrices do not fit the memory cap"
    if choice.stage == "start":
        steps = _plain(run) and examiner.regular and not run.problem.u.sparse
        choice.move(run, "rk" if steps else "cg", cramped)
    for stage in ("rk", "rek"):
        if choice.stage == stage:
            if outcome := solve_interlaced(run, examiner, (stage, "rk"), trial=True):
                return outcome
            columns = stage == "rk" and run.problem.packed("columns") and all(examiner.ranks())
            choice.move(run, "rek" if columns else "cg", f"{cramped}, and {run.method} stalled")
    return solve_unfactored(run, examiner)


def _with_factors(run: Run, choice: _Choice) -> Outcome:
    factorizer, forecast = Factorizer(run), None
    if choice.stage == "start":
        choice.move(run, *_first_stage(factorizer))
    if choice.stage == "rk":
        steps = ("rk", "rk")
        by_factors = FactorExaminer(factorizer, steps)
        if outcome := solve_interlaced(run, by_factors, steps, trial=True):
            return outcome
        choice.move(
            run, "passes", "rk-rk stalled" + (" on a noisy y" if by_factors.noise() is not None else "")
        )
    if choice.stage == "passes":
        if run.problem.packed("factor") and not run.settings.weighted:
            stage, reason = "direct", "U was packed with its factor"
        elif factorizer.exact:
            stage, reason = "direct", "all rows were factored"
        else:
            forecast = Forecast(factorizer)
            stage, reason = _cheapest(factorizer, forecast, choice)
        choice.move(run, stage, ", and ".join(filter(None, [choice.reason, reason])))
    if choice.stage == "pcg":
        order = choice.order and SampleOrder(*choice.order)
        if outcome := solve_pcg(run, factorizer, _rule_for_giving_way(factorizer, choice), order, forecast):
            return outcome
        run.checkpoint.forget("pcg")
        choice.move(run, "direct", "pcg would have been slower, or could not prove its answer")
    if choice.stage == "single":
        run.method = "direct"
        if factorizer.from_single_pass() and (found := descend(run, factorizer)) and found[1].converged:
            return conclude(run, factorizer.solver(), *found)
        run.checkpoint.forget("pcg")
        choice.move(run, "direct", "factoring U in single precision was not enough")
    return solve_direct(run, factorizer)


def _plain(run: Run) -> bool:
    """Whether Kaczmarz steps can solve the problem."""
    return not (run.settings.weighted or run.settings.ridge)


def _first_stage(factorizer: Factorizer) -> tuple[str, str]:
    """The stage to begin with, and the reason. Unless the sizes decide, a small sample is factored."""
    run = factorizer.run
    settings, u, (m, k, _) = run.settings, run.problem.u, run.problem.shape
    if (
        run.problem.packed("factor")
        and not settings.weighted
        and (settings.check == "full" or not _plain(run))
    ):
        return "direct", "U was packed with its factor, so one pass is enough"
    if m * k * run.problem.dtype.itemsize <= _SMALL:
        return "direct", "the problem is small"
    if m <= 16 * k:
        return "direct", "U has too few rows for sampling to pay"
    if settings.rcond is not None:
        return "direct", "`rcond` needs all rows"
    condition = factorizer.from_sample(factorizer.few_rows()).factor.condition
    if factorizer.exact:
        return "direct", "a sample of rows was rank-deficient"
    quick = 0 < condition <= _QUICK_STEPS and not u.sparse and u.nbytes < LARGE_BYTES
    if _plain(run) and (quick or settings.check == "sample"):
        return "rk", "y fits exactly, so a sample of rows was enough"
    return "passes", ""


def _cheapest(factorizer: Factorizer, forecast: Forecast, choice: _Choice) -> tuple[str, str]:
    """The stage that should be quickest on this machine, judged from the sample in hand, and the reason."""
    run = factorizer.run
    if forecast.ends_at_once(forecast.rows):
        choice.order = forecast.rows, True
        return "pcg", "y fits a sample of rows exactly, so pcg started from that sample's answer"
    rates, solver, single = Rates.measured(run), factorizer.solver(), factorizer.allows_single()
    descent = forecast.best(rates, single=single)
    choice.order, choice.rival = (descent.rows, not forecast.scaling), direct_seconds(run, solver, rates)
    choice.pace = rates.later_pass if rates.timed else None
    in_single = single_seconds(run, solver, rates) if single else math.inf
    if descent.seconds < min(in_single, choice.rival / _WORTH_A_PASS):
        return "pcg", "a few passes of pcg cost less than factoring U"
    if in_single < choice.rival / _WORTH_A_PASS:
        return "single", "factoring U in single precision and refining costs less than the passes of pcg"
    return "direct", "factoring U costs less than the passes of pcg"


def _rule_for_giving_way(factorizer: Factorizer, choice: _Choice) -> GiveWay:
    """pcg gives way once the passes that it still needs would take longer than factoring all rows."""
    run, disk = factorizer.run, DiskWatch()
    rival = choice.rival or direct_seconds(run, factorizer.solver(), Rates.assumed(run))

    def give_way(passes: float, seconds_each: float) -> bool:
        waited = disk.bytes_since() > run.problem.u.stored_bytes / 2 or run.problem.u.remote
        # Unless it waited for its rows, a pass was slow because the cores are shared. That slows the rival too.
        each = choice.pace if choice.pace and not waited else seconds_each
        return passes * each > _WORTH_A_CHANGE * max(rival, each)

    return give_way
