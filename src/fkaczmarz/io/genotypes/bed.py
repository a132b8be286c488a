"""PLINK's .bed, with the .fam and the .bim beside it: a row for each person, and a column for each variant."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from bed_reader import open_bed

from fkaczmarz.arrays import MB, Array, ceil_div, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.container import Container
from fkaczmarz.io.faults import reading
from fkaczmarz.io.labels.base import BATCH, Labels
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store
from fkaczmarz.io.tables.text.file import open_text

_KIND = "PLINK file"
_MAGIC_BYTES = 3
#: The library reads all of a variant's bytes for any of its rows, so rows are read in few and tall bands.
_LEAST_BAND, _MOST_BANDS = 1024, 64


class BedContainer(Container):
    format = "plink bed"
    lazy = True

    def __init__(self, path: str, workspace: Workspace) -> None:
        super().__init__(path, workspace)
        self._fam, self._bim = (str(Path(path).with_suffix(suffix)) for suffix in (".fam", ".bim"))
        for companion in self._fam, self._bim:
            if not Path(companion).is_file():
                raise InputError(
                    f"{path} needs {companion}, which does not exist. Put it beside the .bed file."
                )
        m, n = self._shape = tuple(sum(1 for _ in self._records(each)) for each in (self._fam, self._bim))
        if (size := Path(path).stat().st_size) != (expected := _MAGIC_BYTES + ceil_div(m, 4) * n):
            raise InputError(
                f"{path} has {size} bytes, but the {m} people in {self._fam} and the {n} variants in {self._bim} "
                f"take {expected}. Check that the three files belong together, and that none is truncated."
            )

    def arrays(self) -> dict[str, tuple[int, ...]]:
        return {"": self._shape}

    def open(self, name: str, *, complete: bool = False) -> Store:
        if name:
            raise self.missing(name)
        store = _Genotypes(self.path, self._shape)
        store.about.row_labels = (
            Labels("FID", partial(self._labels, self._fam, lambda fields: fields[0])),
            Labels("IID", partial(self._labels, self._fam, lambda fields: fields[1])),
        )
        store.about.column_labels = (Labels("", partial(self._labels, self._bim, _variant_name)),)
        return store

    def _records(self, path: str) -> Iterator[list[str]]:
        """The library would hold every column of the file in memory."""
        with reading(path, _KIND), open_text(path, self.workspace.encoding) as file:
            for number, line in enumerate(file, 1):
                if len(fields := line.split()) >= 6:
                    yield fields
                elif fields:
                    raise InputError(
                        f"{path} has {len(fields)} fields on line {number}, and PLINK writes 6. Make it again."
                    )

    def _labels(self, path: str, label: Callable[[list[str]], str]) -> Iterator[Array]:
        labels = map(label, self._records(path))
        while batch := list(islice(labels, BATCH)):
            yield np.array(batch, object)


def _variant_name(fields: list[str]) -> str:
    """The id and the allele that is counted, as in the header of PLINK's ``--export A``."""
    chromosome, name, _, position, allele = fields[:5]
    return f"{chromosome}:{position}_{allele}" if name == "." else f"{name}_{allele}"


class _Genotypes(Store):
    """How many copies of each variant's first allele a person has, or NaN."""

    decoded = column_major = True

    def __init__(self, path: str, shape: tuple[int, ...]) -> None:
        height = max(1, min(shape[0], max(_LEAST_BAND, ceil_div(shape[0], _MOST_BANDS))))
        super().__init__(path, shape, np.float32, (height, max(1, min(shape[1], MB // (4 * height)))))
        self.epsilon, self.overhead = 0.0, 4 * MB + 24 * shape[0]
        with reading(path, _KIND):
            self._file = open_bed(Path(path), iid_count=shape[0], sid_count=shape[1], num_threads=1)

    def read_into(self, row: int, column: int, out: Array) -> None:
        for left, right in spans(0, out.shape[1], max(1, MB // (4 * max(1, len(out))))):
            with reading(self.name, _KIND):
                out[:, left:right] = self._file.read(
                    np.s_[row : row + len(out), column + left : column + right]
                )
