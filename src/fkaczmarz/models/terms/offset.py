"""The offset: a known part of each row's linear predictor."""

import numpy as np

from fkaczmarz.arrays import MB, double
from fkaczmarz.design.finite import require_finite
from fkaczmarz.design.matching.opening import Inputs, describe
from fkaczmarz.design.missing import in_pieces
from fkaczmarz.errors import InputError
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.store import Store
from fkaczmarz.io.terms.joined import row_spans
from fkaczmarz.models.families.base import used_targets
from fkaczmarz.runtime.runtime import Runtime


def require_one_column(offset: Store) -> None:
    if offset.shape[1] != 1 or offset.dtype.kind == "c":
        raise InputError(
            f"{describe('offset', offset)}, but one column of real numbers is needed. Select it."
        )


def read_offset(runtime: Runtime, offset: Store, inputs: Inputs) -> Store:
    """A checked copy in double precision, with 0 in the rows that have no weight."""
    require_one_column(offset)
    start = 0
    with Spool(float, runtime.workspace, MB) as spool:
        for _, used in used_targets(runtime, inputs):
            values = np.where(used, offset.rows(start, start + len(used))[:, 0], 0).astype(float)
            if not np.isfinite(values).all():
                require_finite(offset, "offset", inputs.weights)
            spool.append(values)
            start += len(used)
        return runtime.stack.enter_context(spool.store(offset.name, (start,)))


def less_offset(runtime: Runtime, y: Store, offset: Store) -> Store:
    """What is left for a linear fit: each column of y, less the offset."""
    pieces, dtype = in_pieces(runtime, y), double(y.dtype)
    with Spool(dtype, runtime.workspace, MB) as spool:
        for span in row_spans(pieces):
            spool.append(pieces.rows(*span, dtype) - offset.rows(*span))
        rest = runtime.stack.enter_context(spool.store(y.name, y.shape))
    rest.about = y.about
    return rest
