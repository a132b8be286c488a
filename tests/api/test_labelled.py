"""Solving with labelled rows, and with the three factors of an SVD."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fkaczmarz as fk
from fkaczmarz.design.matching.opening import Opener
from fkaczmarz.io.scratch import Workspace
from saved_forms import as_lists, save_spark

RNG = np.random.default_rng(0)
U, V, Y, W = (
    RNG.standard_normal((60, 3)),
    RNG.standard_normal((3, 5)),
    RNG.standard_normal(60),
    RNG.random(60),
)
S = np.array([9.0, 2.0, 0.25])
IDS, ORDER = pd.Index(RNG.permutation(1000)[:60], name="user_id"), RNG.permutation(60)
FRAME, TARGETS = pd.DataFrame(U, IDS, list("abc")), pd.DataFrame({"y": Y, "w": W}, IDS)
BETA = np.linalg.pinv(U @ V) @ Y


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("u.csv")
    TARGETS.iloc[ORDER].to_csv("y.csv")


def test_files_in_another_order_are_refused_and_then_aligned():
    save_spark(Path("als"), pa.table({"id": IDS.to_numpy(), "features": as_lists(U)}))
    for u in ("u.csv", "als"):
        with pytest.raises(fk.InputError, match=r"same row labels in another order: row 0 .*`align=True`"):
            fk.solve(u, V, "y.csv::y")
        solution = fk.solve(u, V, "y.csv::y", weights="y.csv::w", align=True)
        np.testing.assert_allclose(solution.beta, np.linalg.pinv(W[:, None] ** 0.5 * U @ V) @ (W**0.5 * Y))
    with pytest.raises(fk.InputError, match=r"weights .* another order"):
        fk.solve("u.csv", V, Y, weights="y.csv::w")


def test_labels_in_the_same_order_pass_in_silence_whatever_their_type():
    TARGETS.rename(index=float).to_parquet("y.parquet")
    solution = fk.solve("u.csv::a:c", V, "y.parquet::y")
    np.testing.assert_allclose(solution.beta, BETA)
    assert not [note for note in solution.warnings if "label" in note]


def test_one_odd_label_does_not_hide_the_order():
    TARGETS.iloc[ORDER].rename(index={IDS[0]: 5000}).to_csv("y.csv")
    with pytest.raises(fk.InputError, match="different row labels"):
        fk.solve("u.csv", V, "y.csv::y")
    TARGETS.rename(index={IDS[7]: 5000}).to_csv("y.csv")
    with pytest.raises(fk.InputError, match="different row labels: row 7"):
        fk.solve("u.csv", V, "y.csv::y")


def test_nor_does_it_in_an_unnamed_index():
    FRAME.rename_axis(None).to_csv("u.csv")
    TARGETS.iloc[ORDER].rename(index={IDS[0]: 5000}).rename_axis(None).to_csv("y.csv")
    with pytest.raises(fk.InputError, match="different row labels"):
        fk.solve("u.csv", V, "y.csv::y")


def test_counters_from_0_and_from_1_are_no_conflict():
    pd.DataFrame(U).to_csv("u.csv")
    pd.DataFrame({"y": Y}, range(1, 61)).to_csv("y.csv")
    assert not [note for note in fk.solve("u.csv", V, "y.csv").warnings if "label" in note]


def test_objects_are_matched_by_position_only_on_request():
    shuffled = TARGETS.y.iloc[ORDER]
    solution = fk.solve(FRAME, V, shuffled, as_is=True)
    np.testing.assert_allclose(solution.beta, np.linalg.pinv(U @ V) @ Y[ORDER])
    assert "another order" in solution.warnings[0]
    np.testing.assert_allclose(fk.solve(FRAME, V, shuffled, align=True).beta, BETA)
    assert not fk.solve(U, None, pd.Series(Y, ORDER)).warnings


def test_components_in_another_order():
    turned = pd.DataFrame(V[[0, 2, 1]], list("acb"))
    np.testing.assert_allclose(fk.solve(FRAME, turned, Y).beta, BETA)
    np.testing.assert_allclose(
        fk.solve(FRAME, turned, Y, as_is=True).beta, np.linalg.pinv(U @ V[[0, 2, 1]]) @ Y
    )


def test_labels_without_a_partner_are_counted():
    solution = fk.solve(FRAME[:50], V, "y.csv::y", align=True)
    np.testing.assert_allclose(solution.beta, np.linalg.pinv(U[:50] @ V) @ Y[:50])
    assert "10 of the 60 labels of y (y.csv::y) have no partner in U" in solution.warnings[0]
    with pytest.raises(fk.InputError, match=f"4 of the 60 labels of U .* no partner in y: '{IDS[0]}'"):
        fk.solve("u.csv", V, TARGETS.y[4:], align=True)
    with pytest.raises(fk.InputError, match=r"needs 60 rows.*`align=True`"):
        fk.solve("u.csv", V, TARGETS.y[4:])


def test_rows_without_a_partner_get_nan_on_request():
    with ExitStack() as stack:
        opener = Opener(stack, Workspace(2**26, missing_as_nan=True))
        y = opener.system("u.csv", V, pd.Series(range(56), IDS[4:]), None, False, False, align=True).y
        np.testing.assert_array_equal(y.rows(0, 60)[:, 0], [np.nan] * 4 + list(range(56)))


def test_what_cannot_be_aligned():
    twice = [*range(59), 3]
    with pytest.raises(
        fk.InputError, match=f"^y has the duplicate label '{IDS[3]}' in 'user_id', at rows 3 and 59"
    ):
        fk.solve("u.csv", V, TARGETS.y.iloc[twice], align=True)
    with pytest.raises(fk.InputError, match=r"^U has the duplicate label"):
        fk.solve(FRAME.iloc[twice], V, "y.csv::y", align=True)
    with pytest.raises(fk.InputError, match="but y has none"):
        fk.solve("u.csv", V, Y, align=True)


def test_two_columns_make_one_label():
    keys = {"FID": np.arange(60) // 6, "IID": np.arange(60) % 6}
    pd.DataFrame(keys).join(pd.DataFrame(U)).rename(columns={"FID": "#FID"}).to_csv(
        "u.eigenvec", sep="\t", index=False
    )
    pd.DataFrame(keys | {"height": Y}).iloc[ORDER].to_csv("y.txt", sep=" ", index=False)
    np.testing.assert_allclose(fk.solve("u.eigenvec", V, "y.txt", align=True).beta, BETA)


def test_predict_matches_coefficients_by_name():
    v, beta = pd.DataFrame(V, columns=list("pqrst")), pd.Series(BETA, list("pqrst"))[::-1]
    np.testing.assert_allclose(fk.predict(U, v, beta, align=True), U @ V @ BETA)
    np.testing.assert_allclose(fk.predict(U, v, beta.rename(str.upper)), U @ V @ BETA)
    with pytest.raises(fk.InputError, match="beta lacks 'p'"):
        fk.predict(U, v, beta.rename({"p": "other"}))


@pytest.mark.parametrize("v", [V, V.astype("f4"), None], ids=["double", "single", "none"])
@pytest.mark.parametrize("s", [S, np.diag(S), S[None]], ids=["vector", "diagonal", "row"])
def test_singular_values(v, s):
    x = U * S if v is None else U * S @ v
    solution = fk.solve(U, v, Y, s=s, ridge=0.5)
    np.testing.assert_allclose(solution.beta, np.linalg.solve(x.T @ x + 0.5 * np.eye(x.shape[1]), x.T @ Y))
    np.testing.assert_allclose(fk.predict(U, v, solution.beta, s=s), x @ solution.beta)


@pytest.mark.parametrize(
    ("s", "message"),
    [
        (S[:2], "s has 2 entries, but U has 3 columns"),
        (np.ones((3, 3)), "off its diagonal"),
        (S * np.nan, "s has NaN"),
    ],
)
def test_bad_singular_values(s, message):
    with pytest.raises(fk.InputError, match=message):
        fk.solve(U, V, Y, s=s)


def test_a_checkpoint_knows_the_singular_values_and_the_order():
    shuffled = TARGETS.y.iloc[ORDER]
    fk.solve(FRAME, V, shuffled, s=S, align=True, checkpoint="state")
    for options in ({"s": 2 * S, "align": True}, {"s": S, "as_is": True}):
        with pytest.raises(fk.InputError, match="state"):
            fk.solve(FRAME, V, shuffled, checkpoint="state", **options)


def test_advice_on_a_column_of_nan():
    v = pd.DataFrame(V, columns=list("pqrst")).assign(r=np.nan)
    with pytest.raises(
        fk.InputError, match=r"Nothing is finite in column 2 \('r'\).*use 0 or remove its column of V"
    ):
        fk.solve(U, v, Y)
    with pytest.raises(fk.InputError, match=r"Nothing is finite in column 1 \('b'\)\. Leave out that column"):
        fk.solve(FRAME.assign(b=np.nan), V, Y)
    v.assign(r=[1.5, None, 2.5]).to_csv("v.csv", index=False)
    with pytest.raises(fk.InputError, match=r"an empty cell on line 3.*remove its column of V"):
        fk.solve(U, "v.csv", Y)


def test_packing_says_that_labels_are_lost():
    with pytest.warns(UserWarning, match="row labels of u.csv::a:c are not packed"):
        fk.pack("u.csv::a:c", "u.zarr")
