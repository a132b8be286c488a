"""Opening the sources that ``solve`` and ``fit`` share."""

from fkaczmarz.design.matching.opening import Inputs, Opener
from fkaczmarz.options.shared import LeastSquares


def open_system(opener: Opener, options: LeastSquares) -> Inputs:
    return opener.system(
        options.u,
        options.v,
        options.y,
        options.weights,
        options.transpose_u,
        options.transpose_v,
        options.s,
        options.align,
    )
