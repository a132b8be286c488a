"""The fit of an intercept alone beside an offset, which has no closed form."""

from collections.abc import Iterator

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.design.design import Design
from fkaczmarz.errors import InputError
from fkaczmarz.models.families.base import Likelihood
from fkaczmarz.models.families.logistic import Logistic
from fkaczmarz.watch import current_watch

#: The exponential of a larger offset leaves too little of the range of double precision.
_LARGEST = 300.0


def null_fit_with_offset(
    rows: Design, family: Likelihood, totals: Array, intercept: bool
) -> tuple[float, float]:
    """The best intercept, or 0 without one, and the loss there. ``totals`` are the family's, over all ``rows``."""
    from scipy.optimize import brentq

    from fkaczmarz.models.families.binomial import Binomial

    if isinstance(family, Logistic):
        # Two classes are shares of 0 and 1, without entropy.
        family, totals = Binomial(), np.append(totals, 0)

    def batches() -> Iterator[tuple[Array, Array, Array]]:
        assert rows.offsets is not None
        for span in spans(0, rows.matrix.shape[0], 2**15):
            y, roots = rows.weighted_targets(*span, weigh=False)
            current_watch().tick(y.nbytes)
            yield rows.offsets.rows(*span), y[:, 0], np.ones(len(y)) if roots is None else roots[:, 0] ** 2

    def link(sums: Array) -> float:
        with np.errstate(all="ignore"):
            logs = np.log(family.null_fit(sums, True)[0])
        return float(np.clip(logs[1] - logs[0], -1e4, 1e4))

    def excess(constant: float) -> float:
        """Of the mean of the fitted values over that of y, on the scale of the link, where it is nearly linear."""
        with np.errstate(all="ignore"):
            sums = [family.totals(family.mean(offset + constant)[:, 0], w) for offset, _, w in batches()]
        return link(np.sum(sums, axis=0)) - link(totals)

    if (reach := max(float(np.abs(offset).max()) for offset, _, _ in batches())) > _LARGEST:
        raise InputError(
            f"`offset` reaches {reach:g}, but it is added on the scale of logarithms. For an exposure, such as a "
            "time or a population, pass its logarithm."
        )
    best = float(brentq(excess, link(totals) - reach - 1, link(totals) + reach + 1)) if intercept else 0.0
    return best, sum(float(w @ family.terms(offset + best, y).losses) for offset, y, w in batches())
