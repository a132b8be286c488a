"""Integers beyond 2^53 lose no digit where an origin may be subtracted, and rounding is reported elsewhere."""

from contextlib import ExitStack

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fkaczmarz.design.matching.opening import Opener
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.tables.text.delimited import TextTable
from saved_forms import opened

M = 900
GENERATOR = np.random.default_rng(0)
NANOSECONDS = 1_790_000_000_123_456_789 + GENERATOR.integers(10**6, size=M)
X = (GENERATOR.integers(-99, 99, M) / 8).astype(np.float32)
FRAME = pd.DataFrame({"x": X, "ns": NANOSECONDS, "z": X.astype(float) ** 2})


def in_parts(save, extension, count):
    def make(frame, folder):
        for i, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
            save(frame.iloc[rows], folder / f"t{i}{extension}", index=False)
        return str(folder / f"t{'*' if count > 1 else 0}{extension}")

    return make


TABLES = {
    "pandas": lambda frame, _: frame,
    "polars": lambda frame, _: pl.from_pandas(frame),
    "arrow": lambda frame, _: pa.table(frame),
    "dask": lambda frame, _: dd.from_pandas(frame, npartitions=3),
    "parquet parts": in_parts(pd.DataFrame.to_parquet, ".parquet", 3),
    "csv": in_parts(pd.DataFrame.to_csv, ".csv", 1),
    "csv parts": in_parts(pd.DataFrame.to_csv, ".csv", 3),
}


@pytest.mark.parametrize("form", TABLES)
def test_an_origin_is_subtracted_exactly(form, tmp_path):
    with opened(TABLES[form](FRAME, tmp_path), Workspace(10**5 * 80, allow_origins=True)) as store:
        assert store.origins.tolist() == [0, float(NANOSECONDS[0]), 0]
        values = np.vstack([block.copy() for _, block in store.scan(0, M, 70)])
        np.testing.assert_array_equal(values, FRAME.assign(ns=NANOSECONDS - int(store.origins[1])))
        assert not any("2^53" in warning for warning in store.about.reported)
        if "csv" not in form:
            assert store.epsilons.tolist() == [2.0**-23, 0, 2.0**-52]


@pytest.mark.parametrize("form", TABLES)
def test_without_origins_rounding_is_reported_if_it_happens(form, tmp_path):
    for integers, rounded in (NANOSECONDS, True), (NANOSECONDS // 256 * 256, False):
        with opened(TABLES[form](FRAME.assign(ns=integers), tmp_path)) as store:
            assert store.origins is None
            np.testing.assert_array_equal(store.rows(0, M)[:, 1], integers.astype(float))
            assert (
                any("'ns' has integers beyond 2^53" in warning for warning in store.about.reported) == rounded
            )
            assert store.epsilons[1] == 2.0**-52 or not rounded


@pytest.mark.parametrize("form", ["pandas", "parquet parts", "csv"])
@pytest.mark.parametrize(("dtype", "first"), [("Int64", -(2**63) + 777), ("UInt64", 2**64 - 9999)])
def test_gaps_and_the_ends_of_the_range(form, dtype, first, tmp_path):
    steps = [None if i % 7 == 0 else i * 5 % 601 for i in range(M)]
    frame = FRAME.assign(ns=pd.array([step and first + step for step in steps], dtype)).dropna(subset="x")
    frame.loc[[step == 0 for step in steps], "ns"] = first
    workspace = Workspace(10**7, missing_as_nan=True, allow_origins=True)
    with opened(TABLES[form](frame, tmp_path), workspace) as store:
        expected = [np.nan if step is None else first + step - int(store.origins[1]) for step in steps]
        np.testing.assert_array_equal(store.rows(0, M)[:, 1], expected)


def test_only_u_as_it_is_stored_gets_origins():
    with ExitStack() as stack:
        opener = Opener(stack, Workspace(10**7, allow_origins=True))
        inputs = opener.system(
            FRAME,
            FRAME[:3].add_prefix("v_"),
            FRAME["ns"][::-1].reset_index(drop=True).rename("y"),
            None,
            False,
            False,
        )
        assert [each.origins is None for each in (inputs.u, inputs.v, inputs.y)] == [False, True, True]
        turned = opener.left_factor(FRAME, True)
        np.testing.assert_array_equal(turned.rows(1, 2)[0], NANOSECONDS.astype(float))


@pytest.mark.parametrize("form", ["csv", "csv parts"])
def test_u_y_and_weights_from_one_text_file_are_parsed_in_one_sweep(form, tmp_path, monkeypatch):
    sweeps, batches = [], TextTable._batches
    monkeypatch.setattr(
        TextTable, "_batches", lambda self, *rest: sweeps.append(self.name) or batches(self, *rest)
    )
    frame = FRAME.assign(w=FRAME["z"] + 1, t=NANOSECONDS + 1, id=[f"s{i}" for i in range(M)])
    path = TABLES[form](frame, tmp_path)
    with ExitStack() as stack:
        opener = Opener(stack, Workspace(10**7, allow_origins=True))
        inputs = opener.system(f"{path}::z,ns", None, f"{path}::x", f"{path}::w", False, False)
        # The first rows of a table in parts are looked at beforehand.
        assert sweeps.count(sweeps[-1]) == 1
        found = np.hstack([each.rows(0, M) for each in (inputs.u, inputs.y, inputs.weights)])
        expected = frame.assign(ns=NANOSECONDS - int(inputs.u.origins[1]))[["z", "ns", "x", "w"]]
        np.testing.assert_array_equal(found, expected)
        assert inputs.y.about.row_names() == inputs.u.about.row_names() == list(frame["id"])
