"""Rows and columns that do not line up are matched or refused, and each refusal's advice gives the right answer."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse
import xarray as xr
from sklearn.model_selection import train_test_split
from sklearn.utils import shuffle

import fkaczmarz as fk
from fkaczmarz.sklearn import Regressor
from regressions import answer

pytestmark = pytest.mark.filterwarnings("error::fkaczmarz.InputWarning")
M, F, RNG = 80, ["area", "rooms", "rate"], np.random.default_rng(0)
D = pd.DataFrame({"area": RNG.uniform(5, 30, M), "rooms": RNG.integers(1, 7, M), "rate": RNG.random(M)})
D["price"] = 5 + D[F] @ [2, 3, 9] + RNG.standard_normal(M)
X, Y, ORDER, IDS = D[F].to_numpy(), D.price.to_numpy(), RNG.permutation(M), pd.Series(961 + np.arange(M))
HIGH = np.median(Y) < Y
PAIRS = pd.MultiIndex.from_product([range(M // 4), range(4)])
DAYS = pd.Series(pd.date_range("2020-01-01", periods=M))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(frame, name):
    frame.to_csv(name, index=False)
    return name


def refused(words):
    return pytest.raises(fk.InputError, match=f"{words}.*`as_is=True`")


def assert_right(model, rows=slice(None)):
    assert model.beta == pytest.approx(answer(X[rows], Y[rows])[1])


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (D[F].set_index(IDS.rename("id")), D.price.set_axis(IDS.rename("id")).iloc[ORDER]),
        (D[F].set_index(DAYS), D.price.set_axis(DAYS).iloc[ORDER]),
        (D[F].set_axis(PAIRS), D.price.set_axis(PAIRS).iloc[ORDER]),
        (D[F], D.price.sort_values()),
        (D[F].assign(id=IDS), D.price.sort_values()),
    ],
    ids=["ids", "dates", "two levels", "default index", "default index beside ids"],
)
def test_objects_in_another_order(u, y):
    with refused("another order.*`align=True`"):
        fk.fit(u, y)
    assert_right(fk.fit(u, y, align=True))
    by_position = pytest.approx(answer(X, y.to_numpy())[1])
    assert fk.fit(u, y, as_is=True).beta == by_position and Regressor().fit(u[F], y).coef_ == by_position


def test_a_sorted_frame_beside_classes_or_weights_with_the_default_index():
    u, high = D[F].sort_values("area"), pd.Series(np.where(HIGH, "high", "low"))
    with refused("another order"):
        fk.fit(u, high, family="logistic", ridge=1)
    found, expected = (fk.fit(each, high, family="logistic", ridge=1, align=each is u) for each in (u, X))
    assert found.beta == pytest.approx(expected.beta, rel=1e-5)
    with refused("U and weights .* another order"):
        fk.fit(u, Y[u.index], weights=pd.Series(RNG.random(M)))


def test_ordinary_pairs_need_no_option():
    large = (D.area > 12).to_numpy()
    train, _, y_train, _ = train_test_split(D[F], D.price, random_state=0)
    for u, y, rows in [
        (D[large][F], D[large].price, large),
        (D[large][F].reset_index(drop=True), D[large].price, large),
        (D[large][F], Y[large], large),
        (train, y_train, train.index),
        (pd.DataFrame(train.to_numpy()), y_train, train.index),
        (csv(train.assign(id=IDS), "train.csv"), y_train, train.index),
        (*shuffle(X, D.price, random_state=0), slice(None)),
        (D[F].assign(id=IDS).set_axis(ORDER), D[["price"]].assign(id=IDS), slice(None)),
        (csv(D[F].assign(id=IDS), "u.csv"), csv(D.assign(id=IDS), "y.csv") + "::price", slice(None)),
    ]:
        assert_right(fk.fit(u, y), rows)


def test_the_y_of_another_split():
    u, y = (train_test_split(each, random_state=seed)[0] for seed, each in enumerate([D[F], D.price]))
    with refused("different row labels"):
        fk.fit(u, y)
    assert_right(fk.fit(u, D.price, align=True), u.index)


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("id", IDS, IDS.map("{:06d}".format)),
        ("id", IDS, IDS.map("{:04d}".format)),
        ("sample_id", IDS.map("ab{}".format), IDS.map("AB{}".format)),
        ("date", DAYS.dt.strftime("%Y-%m-%d"), DAYS.dt.strftime("%d/%m/%Y")),
    ],
    ids=["padded", "some padded", "case", "dates"],
)
def test_keys_that_are_spelled_otherwise(name, ours, theirs):
    def saved(key, columns, rows, path):
        return csv(pd.concat([key.rename(name), D[columns]], axis=1).iloc[rows], path)

    u, y = saved(ours, F, slice(None), "u.csv"), saved(theirs, "price", ORDER, "y.csv") + "::price"
    for options in {}, {"align": True}, {"align": True, "missing": "drop"}:
        with pytest.raises(fk.InputError, match=r"[Ss]pell (their labels|them) alike"):
            fk.fit(u, y, **options)
    assert_right(fk.fit(u, saved(ours, "price", ORDER, "y.csv") + "::price", align=True))


def test_a_key_among_other_shared_columns():
    keys = 5000 + 3 * ORDER
    u, y = csv(D[F].assign(RESP=keys), "u.csv"), csv(D[["rooms", "price"]].assign(RESP=keys), "y.csv")
    with refused("'RESP' would be fitted.*`on='RESP'`"):
        fk.fit(u, f"{y}::price")
    assert_right(fk.fit(u, f"{y}::price", on="RESP"))
    assert fk.fit(f"{u}::area,RESP", f"{y}::price").names == ["area", "RESP"]


def test_rows_that_partitioning_regrouped():
    D.assign(id=IDS, g=IDS % 3).to_parquet("parts", partition_cols=["g"], index=False)
    with refused("regrouped into folders by g"):
        fk.fit("parts::area:rate", Y)
    assert_right(fk.fit("parts::area:rate", "parts::price"))
    ds.write_dataset(pa.table(D.assign(g=IDS % 2)), "plain", format="parquet", partitioning=["g"])
    with refused("regrouped"):
        fk.fit("plain::area:rate", Y)
    assert_right(fk.fit("parts::area:rate", D[["price"]].assign(id=IDS), align=True))


@pytest.mark.parametrize("out", ["f.zarr", "f.h5"])
def test_times_keep_their_nanoseconds(out):
    times = pd.date_range("2020-01-01 00:00:00.123456789", periods=M, freq="s", name="time")
    y = pd.Series(Y, times).iloc[ORDER]
    fk.factor(D[F].set_index(times), 3, out=out)
    xr.Dataset({"u": (("time", "k"), X)}, {"time": times}).to_netcdf("t.nc")
    assert_right(fk.fit(factors=out, y=y, align=True))
    assert_right(fk.fit("t.nc::u", y, align=True))


def test_columns_in_any_order_and_letter_case():
    model, new = fk.fit(D[F][:50], D.price[:50]), D.iloc[50:, ::-1].rename(columns=str.upper)
    for u in new, csv(new, "new.csv"), new.drop(columns="PRICE"):
        assert model.predict(u) == pytest.approx(model.intercept + X[50:] @ model.beta)
        assert_right(fk.fit(u, new.PRICE, update=model))
    with refused("lacks 'rate'"):
        model.predict(csv(D.drop(columns="rate"), "lacking.csv"))
    with refused("lacks 'price'"):
        fk.fit(new.drop(columns="PRICE"), (new.PRICE / 1000).rename("price_k"), update=model)


def test_names_that_differ_only_in_letter_case_stay_apart():
    u = pd.DataFrame(X, columns=["x", "X", "rate"])
    model = fk.fit(u, Y)
    assert model.predict(u.iloc[:, ::-1]) == pytest.approx(model.predict(X))
    with refused("occurs twice"):
        model.predict(u.drop(columns="X").assign(other=1.5))


@pytest.mark.parametrize("sparse", [False, True])
def test_the_rows_of_v_and_the_means_and_scales_by_name(sparse):
    components, genes = [f"PC{i}" for i in range(1, 13)], [f"gene{i}" for i in range(15)]
    u = pd.DataFrame(RNG.standard_normal((M, 12)), columns=components)
    u, v = u - u.mean(), pd.DataFrame(RNG.standard_normal((12, 15)), components, genes)
    mean, scale = (pd.Series(1 + RNG.random(15), genes) for _ in range(2))
    raw = (u @ v) * scale + mean
    v.sort_index().to_csv("v.csv")
    model = fk.fit(u, "v.csv", Y, x_mean=mean.sort_index(), x_scale=scale[::-1].rename(str.upper))
    intercept, beta = answer(u.to_numpy(), Y)
    rows = scipy.sparse.csr_array(raw) if sparse else raw.iloc[:, ::-1]
    assert model.predict(rows) == pytest.approx(intercept + u.to_numpy() @ beta)
    with refused("V lacks 'PC3'"):
        fk.fit(u, v.rename({"PC3": "PC13"}), Y)
    with refused("x_mean lacks 'gene0'"):
        fk.fit(u, v, Y, x_mean=mean.rename({"gene0": "other"}))
    numbered = v.rename(lambda name: name.replace("PC", "Dim."))
    assert fk.solve(u, numbered, Y).beta == pytest.approx(np.linalg.pinv(u @ v) @ Y)
    with refused("V lacks 'PC1'"):
        fk.solve(u, numbered.sort_index(), Y)


def test_a_factor_store_with_its_features_in_another_order():
    model = fk.fit(D[F], Y)
    fk.factor(D[F[::-1]], 3, scale=True, out="f.zarr")
    assert fk.predict(factors="f.zarr", model=model) == pytest.approx(model.predict(X))


@pytest.mark.parametrize("form", ["csv", "parquet", "frame", "two files"])
def test_y_and_the_weights_are_no_features(form):
    table = D.assign(w=RNG.uniform(0.5, 2, M))
    csv(table, "t.csv"), table.to_parquet("t.parquet")
    u, y, w = {
        "csv": ("t.csv", "t.csv::price", "t.csv::w"),
        "parquet": ("t.parquet", "t.parquet::price", "t.parquet::w"),
        "frame": (table, table.price, table.w),
        "two files": ("t.csv", "t.parquet::price", "t.parquet::w"),
    }[form]
    expected = fk.fit(X, Y, weights=table.w.to_numpy()).beta
    model = fk.fit(u, y, weights=w)
    assert model.names == F and model.beta == pytest.approx(expected)
    assert fk.fit(u, np.eye(3), y, weights=w).beta == pytest.approx(expected)
    assert fk.fit("t.csv::area,w", y, weights=w).names == ["area", "w"]


def test_classes_are_no_features():
    for classes in np.where(HIGH, "high", "low"), 1 + HIGH:
        table = D[F].assign(c=classes)[["area", "c", "rooms", "rate"]]
        for u, y in (csv(table, "t.csv"), "t.csv::c"), (table, table.c):
            assert fk.fit(u, y, family="logistic", ridge=1).names == F


def test_a_feature_with_only_the_name_or_the_values_of_y():
    for u, y in (D, Y), (D, np.log(D.price)), (csv(D, "t.csv") + "::area,price", "t.csv::price"):
        with refused("'price' of U.* Leave it out of U"):
            fk.fit(u, y)
    with refused("'price' of U"):
        Regressor().fit(D, D.price)
    assert_right(fk.fit(D.drop(columns="price"), Y))


def test_y_in_a_table_without_names():
    D.to_csv("t.csv", header=False, index=False)
    unnamed = pd.DataFrame(D.to_numpy())
    for u, y in ("t.csv", "t.csv::4"), (unnamed, unnamed[3]):
        with refused("'4' of U.* has the values of y"):
            fk.fit(u, y)
    assert_right(fk.fit("t.csv::-4", "t.csv::4"))


def test_a_y_that_was_sorted_after_it_left_its_table():
    with refused("another order.*take both from one table"):
        fk.fit(csv(D, "t.csv") + "::area:rate", csv(D[["price"]].sort_values("price"), "y.csv"))
    assert_right(fk.fit("t.csv::area:rate", "t.csv::price"))


def test_y_among_the_features_of_a_factor_store():
    fk.factor(csv(D, "t.csv"), 3, out="f.zarr")
    with refused("is the feature 'price'.*Factor X again without"):
        fk.fit(factors="f.zarr", y="t.csv::price")
    fk.factor("t.csv::-price", 3, out="f.zarr")
    assert_right(fk.fit(factors="f.zarr", y="t.csv::price"))


def test_a_score_against_classes_that_are_spelled_otherwise():
    classes = np.where(Y + 9 * RNG.standard_normal(M) > np.median(Y), "yes", "no")
    model = fk.fit(X, classes, family="logistic", ridge=1)
    assert model.score(X, np.char.upper(classes)) == np.mean(model.predict(X) == classes) > 0.5
    for other in np.where(classes == "yes", "Y", "N"), (classes == "yes").astype(int):
        with pytest.raises(fk.InputError, match="none of the model's classes"):
            model.score(X, other)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_a_series_that_only_inherits_a_name_keeps_its_namesake(family):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((300, 3)), columns=["a", "b", "price"])
    noisy, derived = x.a + rng.standard_normal(300), np.exp(x.price)
    if family == "logistic":
        noisy, derived = noisy > 0, derived > 1
    assert fk.fit(x, noisy, family=family).names == ["a", "b", "price"]
    with pytest.raises(fk.InputError, match=r"'price' of U has the (name|values) of y"):
        fk.fit(x, derived, family=family)


def test_an_open_matrix_keeps_its_reading_options(tmp_path):
    (tmp_path / "u.csv").write_text("größe;b\n1,500;2\n3,250;1\n4,125;7\n", "cp1252")
    with fk.open(tmp_path / "u.csv", encoding="cp1252", decimal=",") as u:
        assert fk.predict(u, None, np.ones(2)).tolist() == [3.5, 4.25, 11.125]


@pytest.mark.parametrize("selection", ["", "::area,rooms,T"])
def test_y_is_told_from_a_feature_in_another_letter_case(selection):
    table = D[["price", *F]].rename(columns={"price": "t", "rate": "T"})
    table.to_csv("t.csv", index=False)
    expected = np.linalg.lstsq(np.c_[np.ones(M), X], Y)[0][1:]
    for model in fk.fit(f"t.csv{selection}", "t.csv::t"), fk.fit(table, table["t"]):
        assert model.names == ["area", "rooms", "T"]
        np.testing.assert_allclose(model.beta, expected)


def test_a_copy_of_y_in_single_precision_is_no_feature():
    for u, y in (D, Y.astype(np.float32)), (D.astype(np.float32), Y):
        with pytest.raises(fk.InputError, match=r"'price' of U has the values of y"):
            fk.fit(u, y)


def test_y_that_was_packed_with_its_table_is_no_feature():
    D.to_csv("t.csv", index=False)
    fk.pack("t.csv", "all.zarr")
    expected = np.linalg.lstsq(np.c_[np.ones(M), X], Y)[0][1:]
    np.testing.assert_allclose(fk.fit("all.zarr", "t.csv::price").beta, expected)


@pytest.mark.parametrize(("ours", "theirs"), [([3], [9]), ([3, 4], [9, 10])])
def test_rows_without_a_label_are_not_paired(ours, theirs):
    ids = "s" + IDS.astype(str)
    u = D[F].assign(id=ids.mask(ids.index.isin(ours)))
    y = D[["price"]].assign(id=ids.mask(ids.index.isin(theirs)))
    with pytest.raises(fk.InputError, match="no partner"):
        fk.fit(u, y, on="id")
    expected = np.linalg.lstsq(*(np.delete(each, ours + theirs, 0) for each in (np.c_[np.ones(M), X], Y)))[0]
    np.testing.assert_allclose(fk.fit(u, y, on="id", missing="drop").beta, expected[1:])


@pytest.mark.parametrize("name", ["u.zarr", "u.h5"])
def test_a_packed_table_keeps_the_names_of_its_columns(tmp_path, name):
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((60, 4)), columns=["a", "b", "c", "y"])
    fk.pack(table[["y", "c", "a", "b"]], tmp_path / name, compress=True)
    model = fk.fit(table[["a", "b", "c"]], table.y)
    np.testing.assert_allclose(model.predict(tmp_path / name), model.predict(table[["a", "b", "c"]]))
    assert fk.fit(tmp_path / name, table.y).names == ["c", "a", "b"]


def test_a_pattern_reads_a_part_called_notes(tmp_path):
    for name in ("a", "notes"):
        (tmp_path / f"{name}.csv").write_text("a,b\n1.5,2\n3.5,1\n")
    assert fk.info(f"{tmp_path}/*.csv")["shape"] == [4, 2]
