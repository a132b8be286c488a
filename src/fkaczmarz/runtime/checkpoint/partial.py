"""A pass that is under way, as a checkpoint keeps it."""

from dataclasses import fields
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, Sums
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows
from fkaczmarz.storage.digest import Digest
from fkaczmarz.storage.sampled import Sampled


class PartialPass:
    """The sums of the rows before ``row``, and two hashes that tell this pass from any other.

    ``key`` covers the shapes, the sample, and the pass's arrays and flags. ``parameters`` covers its other
    fields and the scaling. Format 1 has only the first.
    """

    def __init__(self, key: str, parameters: str | None = None, row: int = 0, **sums: Array) -> None:
        self.key, self.parameters, self.row = key, parameters, row
        vars(self).update(sums)

    @classmethod
    def start(cls, job: Summed, rows: Rows) -> "PartialPass":
        shapes = [store.shape for store in rows.stores.values()]
        starts = rows.matrix.starts if isinstance(rows.matrix, Sampled) else None
        flagged = [value for value in (*vars(job).values(), starts) if isinstance(value, np.ndarray | bool)]
        compared = [getattr(job, entry.name) for entry in fields(job) if entry.compare]  # type: ignore[arg-type]
        scalars = [value for value in compared if not isinstance(value, np.ndarray)]
        return cls(_digest(shapes, *flagged), _digest(scalars, *vars(rows.scaling).values()))

    @property
    def sums(self) -> Sums:
        return tuple(value for name, value in vars(self).items() if name.startswith("sum"))

    def continues(self, other: "PartialPass") -> bool:
        return self.key == other.key and self.parameters in (None, other.parameters)

    def advanced(self, row: int, sums: Sums) -> "PartialPass":
        return PartialPass(self.key, self.parameters, row, **{f"sum{i}": part for i, part in enumerate(sums)})


def _digest(*values: Any) -> str:
    return str(Digest(each if isinstance(each, np.ndarray | bool) else str(each).encode() for each in values))
