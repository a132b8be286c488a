"""What a model keeps of its fit, so that rows can be added to it."""

from dataclasses import dataclass

from fkaczmarz.arrays import Array
from fkaczmarz.engine.summary import Summary


@dataclass(frozen=True)
class UpdateState:
    """``summary`` is in the user's units."""

    summary: Summary
    #: Of the values of V, or '' if there was none.
    v_digest: str
    #: The precision of the coarsest type that U came in.
    epsilon: float
    rcond: float | None
    #: Whether the ridge values came from the spectrum.
    automatic: bool
    #: The precision of each column of U, if they differ.
    column_epsilons: Array | None = None
