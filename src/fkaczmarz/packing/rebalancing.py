"""The T for which UT has orthonormal columns. Column steps crawl on correlated ones, so a store keeps those of UT."""

import numpy as np

from fkaczmarz.arrays import MB, double
from fkaczmarz.design.design import Design, Scaling
from fkaczmarz.design.passes.reducer import factor_fits, reducer_within
from fkaczmarz.design.transform import Transform
from fkaczmarz.io.store import Store
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.runtime.threads import ThreadRunner

#: Rows in the sample for each column. By chance alone, it gives uncorrelated columns a condition number of 1.7.
_ROWS_PER_COLUMN = 16
#: Unit columns with a larger condition number in that sample are correlated enough to hold the steps back.
_CORRELATED = 3.4


def find_transform(source: Store, runtime: Runtime) -> Transform | None:
    """T = R⁻¹, from one pass. None for columns that are uncorrelated or nearly dependent, or without room for R."""
    rows, spare = Design(source, scaling=Scaling(double(source.dtype))), runtime.budget.refreshed().spare
    if not factor_fits(source, spare):
        return None
    sample = rows.sample(max(512, _ROWS_PER_COLUMN * source.shape[1]), np.random.default_rng(0))
    workers = max(1, min(runtime.budget.threads, spare // 4 // (source.scan_bytes + 8 * MB)))
    with ThreadRunner(workers) as runner:
        factor = reducer_within(sample, spare, runner).by_gram()
        if factor is None or factor.condition <= _CORRELATED or not factor.triangle.diagonal().all():
            return None
        del factor
        runtime.announce("Measuring the correlations of the columns", None)
        factor = reducer_within(rows, spare, runner).by_gram()
    return None if factor is None else Transform.inverse_of(factor.triangle)
