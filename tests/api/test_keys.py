"""Which rows are paired, by which key, and that the advice of each refusal leads to the right answer."""

import decimal
import re
import uuid
import warnings

import anndata
import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import fkaczmarz as fk

M = 40
RNG = np.random.default_rng(0)
U, Y, ORDER = RNG.standard_normal((M, 3)), RNG.standard_normal(M), RNG.permutation(M)
FRAME, COUNT = pd.DataFrame(U, columns=["a", "b", "c"]), np.arange(M)
KEY = 80000 + RNG.permutation(900)[:M]
BETA = np.linalg.lstsq(U, Y)[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(pa.table({"id": COUNT, "features": list(U)}), "als.parquet")


def solved(u, y, v=None, **options):
    """β, everything that is reported, and the warnings that Python issued."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = fk.solve(u, v, y, **options)
    issued = [str(each.message) for each in caught if each.category is fk.InputWarning]
    return solution.beta, " ".join(solution.warnings), " ".join(issued)


def assert_right(u, y, **options):
    """The right β, with no warning. Returns what is reported."""
    beta, reported, issued = solved(u, y, **options)
    np.testing.assert_allclose(beta, BETA)
    assert not issued
    return reported


def save_y(index=False, **columns):
    pd.DataFrame(columns | {"y": Y}).iloc[ORDER].reset_index(drop=True).to_csv("y.csv", index=index)


@pytest.mark.parametrize("name", ["user", "user_id", "id"])
def test_a_named_key_beats_the_counter_of_pandas_and_is_reported(name):
    save_y(index=True, **{name: COUNT})
    assert f"matched by 'id' = '{name}'" in assert_right("als.parquet", "y.csv::y", align=True)
    with pytest.raises(fk.InputError, match="another order"):
        solved("als.parquet", "y.csv::y")


@pytest.mark.parametrize("own", ["id", "account_id"])
def test_two_keys_that_differ_are_refused_until_one_is_chosen(own):
    save_y(**{own: np.argsort(ORDER), "user_id": COUNT})
    with pytest.raises(fk.InputError, match="two ways that differ") as refusal:
        solved("als.parquet", "y.csv::y", align=True)
    assert_right("als.parquet", "y.csv::y", on=re.findall(r"`on='(.*?)'`", str(refusal.value))[1])
    assert_right("als.parquet", f"y.csv::y,-{own}", align=True)
    with pytest.raises(fk.InputError, match="`on='id=user_id'`"):
        solved("als.parquet", "y.csv::y")


def test_keys_that_differ_in_two_rows_of_many_are_told_apart():
    count = np.arange(20_000)
    swapped = np.r_[0, 2, 1, count[3:]]
    u = pd.DataFrame({"id": count, "a": np.sin(count)})
    with pytest.raises(fk.InputError, match="two ways"):
        solved(u, pd.DataFrame({"id": count, "user_id": swapped, "y": np.cos(count)}), align=True)


def test_a_second_key_that_agrees_or_does_not_meet_is_no_obstacle():
    save_y(id=COUNT, user_id=COUNT, order_id=KEY)
    assert_right("als.parquet", "y.csv::y", align=True)
    FRAME.assign(id=ORDER, user_id=COUNT).to_csv("u.csv")
    save_y(index=True, user_id=COUNT)
    with pytest.raises(fk.InputError, match="`on='user_id'` or `on='id=user_id'`"):
        solved("u.csv", "y.csv::y", align=True)
    assert "'user_id' = 'user_id'" in assert_right("u.csv", "y.csv::y", on="user_id")


def test_a_counter_is_no_key_unless_it_is_named():
    save_y(index=True, age=COUNT % 7, respondent=COUNT)
    with pytest.raises(fk.InputError, match=r"share none\. Name the key"):
        solved("als.parquet", "y.csv::y", align=True)
    assert_right("als.parquet", "y.csv::y", on="id=respondent")
    FRAME.to_csv("u.csv"), save_y(index=True)
    with pytest.raises(fk.InputError, match="share none"):
        solved("u.csv", "y.csv::y", align=True)
    assert_right(FRAME.iloc[ORDER].reset_index(drop=True), "y.csv::y", on="index")


def test_ids_that_repeat_or_do_not_meet_never_fall_back_on_a_counter():
    FRAME.assign(id=KEY).to_csv("u.csv")
    for ids, message in (np.r_[KEY[1], KEY[1:]], "duplicate label"), (KEY + 1000, "no partner"):
        save_y(index=True, user_id=ids)
        with pytest.raises(fk.InputError, match=message):
            solved("u.csv", "y.csv::y", align=True)


SAVED = {
    "csv": lambda frame, name: frame.to_csv(f"{name}.csv", index=False) or f"{name}.csv",
    "parquet": lambda frame, name: frame.to_parquet(f"{name}.parquet", index=False) or f"{name}.parquet",
    "feather": lambda frame, name: (
        frame.reset_index(drop=True).to_feather(f"{name}.arrow") or f"{name}.arrow"
    ),
    "parts": lambda frame, name: (
        [frame[i * 25 : i * 25 + 25].to_csv(f"{name}_{i}.csv", index=False) for i in range(2)]
        and f"{name}_*.csv"
    ),
    "pandas": lambda frame, name: frame.reset_index(drop=True),
    "polars": lambda frame, name: pl.from_pandas(frame),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_shared_column_of_distinct_values_is_the_key_and_is_not_fitted(form):
    u = SAVED[form](FRAME.assign(resp=KEY)[["a", "resp", "b", "c"]], "u")
    y = SAVED[form](pd.DataFrame({"y": Y, "resp": KEY}).iloc[ORDER], "y")
    assert "'resp' = 'resp'" in assert_right(u, y, v=np.eye(3), align=True)
    assert_right(u, y, on="resp")
    with pytest.raises(fk.InputError, match=r"another order.*'resp'.*`align=True`"):
        solved(u, y)
    assert "as it is the key" in assert_right(u, SAVED[form](pd.DataFrame({"y": Y, "resp": KEY}), "y"))


def test_a_shared_column_stays_a_feature_beside_a_real_key_or_if_it_is_named():
    x = np.c_[U, KEY]
    FRAME.assign(income=KEY, id=COUNT).to_csv("u.csv", index=False)
    save_y(id=COUNT, income=KEY)
    np.testing.assert_allclose(solved("u.csv", "y.csv::y", align=True)[0], np.linalg.lstsq(x, Y)[0])
    beta, _, issued = solved("u.csv::a:income", "y.csv::y", on="income")
    np.testing.assert_allclose(beta, np.linalg.lstsq(x, Y)[0])
    assert not issued


def test_on_takes_several_columns_an_index_and_the_weights():
    keys = {"site": np.array(["x", "y", "z", "w"])[COUNT % 4], "visit": COUNT // 4}
    pd.concat([FRAME[["a"]], pd.DataFrame(keys), FRAME[["b", "c"]]], axis=1).to_csv("u.csv", index=False)
    save_y(place=keys["site"], visit=keys["visit"])
    weights = pd.DataFrame(keys | {"w": 1.0})[::-1]
    for on in ("site=place, visit", ["site=place", "visit"]):
        assert_right("u.csv", "y.csv", on=on, weights=weights)
    save_y(seqn=KEY)
    assert_right(FRAME.set_index(KEY), "y.csv", on="index=seqn")
    assert_right(dd.from_pandas(FRAME.assign(seqn=KEY), 3), "y.csv", on="seqn")
    anndata.AnnData(U, pd.DataFrame({"seqn": KEY}, COUNT.astype(str))).write_h5ad("a.h5ad")
    assert_right("a.h5ad::X", "y.csv", on="seqn")


@pytest.mark.parametrize(
    ("on", "message"),
    [("id", "y .* no such column.*It has: user, y"), ("a=b=c", "must be the name"), ([], "must be")],
)
def test_a_bad_on(on, message):
    save_y(user=COUNT)
    with pytest.raises(fk.InputError, match=message):
        solved("als.parquet", "y.csv::y", on=on)


def test_columns_that_only_identify_a_row_together():
    keys = {"firm": COUNT // 4, "year": 2000 + COUNT % 4}
    FRAME.assign(**keys).to_csv("u.csv", index=False), save_y(**keys)
    with pytest.raises(fk.InputError, match=r"another order.*'firm'.*all the columns that identify"):
        solved("u.csv::a:c", "y.csv::y")
    assert_right("u.csv", "y.csv", on="firm,year")


def test_an_excluded_id_still_serves_where_there_are_only_counters():
    FRAME.assign(id=KEY).to_csv("u.csv"), save_y(index=True, id=KEY)
    assert_right("u.csv::a:c,-id", "y.csv::y,-id", align=True)
    with pytest.raises(fk.InputError, match="another order"):
        solved("u.csv", "y.csv::y,-id")


def test_a_range_index_in_the_metadata_of_parquet():
    frame = FRAME.set_index(pd.RangeIndex(1000, 1000 + 2 * M, 2, name="user_id"))
    frame.to_parquet("u.parquet")
    frame[:9].to_parquet("u_0.parquet"), frame[9:].to_parquet("u_1.parquet")
    save_y(user_id=frame.index)
    for u in "u.parquet", "u_*.parquet", pa.Table.from_pandas(frame):
        assert_right(u, "y.csv::y", align=True)
    with pytest.raises(fk.InputError, match="but U has none"):
        solved(pa.Table.from_pandas(frame)[5:], "y.csv::y", align=True)


UUIDS = [uuid.UUID(bytes=RNG.bytes(16)) for _ in range(M)]
ZONED = pd.date_range("2024-10-26 12:00", periods=M, freq="h", tz="Europe/Berlin")
NANOS = pd.Timestamp("2024-01-01") + pd.to_timedelta(COUNT, "ns")
CENTS = [decimal.Decimal(f"{i / 4:.2f}") for i in range(M)]
TYPED_AND_TEXT = {
    "uuid": (pa.array([each.bytes for each in UUIDS], pa.binary(16)), [str(each).upper() for each in UUIDS]),
    "decimal": (pa.array([decimal.Decimal(10**30 + i) for i in range(M)]), [10**30 + i for i in range(M)]),
    "unsigned": (pa.array([2**64 - 1 - i for i in range(M)], pa.uint64()), [2**64 - 1 - i for i in range(M)]),
    "zoned": (pa.array(ZONED), ZONED),
    "zoned by polars": (pa.array(ZONED), ZONED.tz_convert("America/St_Johns").strftime("%FT%T.%f%z")),
    "nanoseconds": (pa.array(NANOS), NANOS),
    "cents": (pa.array(CENTS), CENTS),
    "cents as floats": (pa.array(CENTS), COUNT / 4),
}


@pytest.mark.parametrize("kind", TYPED_AND_TEXT)
def test_a_typed_label_meets_its_text(kind):
    typed, text = TYPED_AND_TEXT[kind]
    table = pa.table({"id": typed, "features": list(U)})
    pq.write_table(table, "u.parquet")
    save_y(id=text)
    for u in "u.parquet", pl.from_arrow(table):
        assert_right(u, "y.csv::y", on="id")


@pytest.mark.parametrize(
    ("units", "calendar", "counts", "first", "second"),
    [
        ("days since 1850-01-01", "noleap", 54808 + COUNT, "2000-02-28", "2000-03-01"),
        ("days since 2000-01-01", "360_day", 58 + COUNT, "2000-02-29", "2000-02-30"),
        ("days since 0001-01-01", "standard", 730121 + COUNT, "2000-01-01", "2000-01-02"),
        ("hours since 2000-1-1 00:00:0.0 -6:00", "standard", COUNT, "2000-01-01 06:00", "2000-01-01 07:00"),
        ("days since 1850-1-1", "standard", (54786 + COUNT).astype("f4"), "2000-01-01", "2000-01-02"),
        (
            "days since 0001-01-01",
            "proleptic_gregorian",
            730119 + COUNT / 3,
            "2000-01-01",
            "2000-01-01 08:00",
        ),
        (
            "seconds since 2000-01-01 00:00:00.123456789",
            "standard",
            COUNT,
            "2000-01-01 00:00:00.123456789",
            "2000-01-01 00:00:01.123456789",
        ),
        ("nanoseconds since 2000-01-01", "standard", COUNT, "2000-01-01", "2000-01-01 00:00:00.000000001"),
    ],
)
def test_netcdf_times(units, calendar, counts, first, second):
    with netCDF4.Dataset("u.nc", "w") as file:
        file.createDimension("time", M)
        time = file.createVariable("time", counts.dtype, ("time",))
        time.units, time.calendar, time[:] = units, calendar, counts
        file.createVariable("pc", "f8", ("time",))[:] = COUNT + 1
    y = pd.DataFrame({"time": [second, first], "y": [6.0, 3.0]})
    with pytest.warns(fk.InputWarning):
        model = fk.fit("u.nc", None, y, align=True, missing="drop", intercept=False)
    assert (model.rows, model.beta[0]) == (2, pytest.approx(3))


@pytest.mark.parametrize("save", ["to_netcdf", "to_zarr"])
def test_the_only_variable_needs_no_name(save):
    coordinates = {"time": pd.date_range("2000", periods=M), "depth": ("time", COUNT / 2), "level": 5.0}
    with warnings.catch_warnings(action="ignore"):
        getattr(xr.DataArray(Y, coordinates, "time", name="nino"), save)("y")
        getattr(xr.DataArray(np.c_[Y, Y], {"time": COUNT}, ("time", "run"), name="nino"), save)("two")
    assert_right(U, "y")
    np.testing.assert_allclose(solved(U, "two")[0], np.c_[BETA, BETA])


def test_square_loadings_the_wrong_way_round():
    v = np.linalg.qr(RNG.standard_normal((3, 3)))[0]
    FRAME.to_csv("u.csv")
    loadings = pd.DataFrame(v.T, ["age", "bmi", "bp"], FRAME.columns)
    loadings.to_csv("v.csv")
    anndata.AnnData(U, varm={"PCs": v.T}).write_h5ad("a.h5ad")
    for source in "v.csv", "a.h5ad::varm/PCs":
        with pytest.raises(fk.InputError, match="pass `transpose_v=True`"):
            solved("u.csv", Y, source)
        np.testing.assert_allclose(solved("u.csv", Y, source, transpose_v=True)[0], v.T @ BETA)
    with pytest.raises(fk.InputError, match="wrong way round"):
        solved(FRAME, Y, loadings.rename(columns=str.upper))
    with pytest.raises(fk.InputError, match="Try without"):
        solved(FRAME, Y, loadings.T, transpose_v=True)
    pd.DataFrame(U).to_csv("u.csv"), pd.DataFrame(v).to_csv("v.csv")
    assert "wrong way" not in solved("u.csv", Y, "v.csv")[1]


def test_singular_values_in_another_order():
    s = pd.Series([3.0, 2.0, 1.0], FRAME.columns)
    for given in s, s[::-1], s[::-1].rename(str.upper).to_frame().T:
        np.testing.assert_allclose(solved(FRAME, Y, s=given)[0], BETA / s)


LABELS = {
    "id": KEY,
    "user": COUNT,
    "seqn": KEY,
    "name": [f"s{key}" for key in KEY],
    "when": ZONED,
    "": KEY,
}


@pytest.mark.parametrize("seed", range(8))
def test_shuffling_never_gives_another_answer_in_silence(seed):
    rng, answered = np.random.default_rng(seed), 0
    v = pd.DataFrame(rng.standard_normal((3, 3)), FRAME.columns, ["p", "q", "r"])
    weights = rng.random(M) + 0.5
    right = np.linalg.lstsq(weights[:, None] ** 0.5 * U @ v.to_numpy(), weights**0.5 * Y)[0]

    def saved(frame, name):
        form = rng.choice(["csv", "counted csv", "parquet", "object"])
        if form == "object":
            return frame
        if form == "parquet":
            return frame.to_parquet(f"{name}.parquet") or f"{name}.parquet"
        counted = form == "counted csv" and frame.index.name
        return (frame.reset_index() if counted else frame).to_csv(f"{name}.csv") or f"{name}.csv"

    for _ in range(12):
        title = rng.choice(list(LABELS))
        index = pd.Index(LABELS[title], name=title or None)
        frames = {"u": FRAME.set_index(index), "v": v, "y": pd.DataFrame({"y": Y}, index)}
        frames["w"] = pd.DataFrame({"w": weights}, index)
        name, axis = [("u", 0), ("u", 1), ("v", 0), ("v", 1), ("y", 0), ("w", 0)][rng.integers(6)]
        frames[name] = frames[name].sample(frac=1, axis=axis, random_state=rng)
        u, loadings, y, w = (saved(frame, key) for key, frame in frames.items())
        y, w = (f"{each}::{key}" if isinstance(each, str) else each for each, key in ((y, "y"), (w, "w")))
        try:
            beta, _, _ = solved(u, y, loadings, weights=w, align=bool(rng.integers(3)))
        except fk.InputError:
            continue
        np.testing.assert_allclose(pd.Series(beta.ravel(), frames["v"].columns)[v.columns], right)
        answered += 1
    assert answered
