"""Parts that are stacked by rows."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import commands
import fkaczmarz as fk
from fkaczmarz.errors import DamagedChunkError, InputError
from saved_forms import opened, read

MATRIX = np.random.default_rng(0).standard_normal((24, 3))


@pytest.fixture
def pattern(tmp_path):
    for index, rows in enumerate(np.split(MATRIX, 12)):
        np.save(tmp_path / f"part_{index}.npy", rows)
    return str(tmp_path / "part_*.npy")


def test_a_pattern_sorts_naturally_and_a_list_keeps_its_order(pattern, tmp_path):
    np.testing.assert_array_equal(read(pattern), MATRIX)
    np.testing.assert_array_equal(
        read([tmp_path / "part_10.npy", tmp_path / "part_2.npy"]), MATRIX[[20, 21, 4, 5]]
    )
    assert fk.info(pattern)["bytes_on_disk"] == 12 * (tmp_path / "part_0.npy").stat().st_size


def test_a_file_of_exactly_that_name_wins(pattern, tmp_path):
    np.save(tmp_path / "part_[12].npy", MATRIX[:5])
    np.testing.assert_array_equal(read(tmp_path / "part_[12].npy"), MATRIX[:5])


def test_faults_name_the_part(pattern, tmp_path):
    np.save(tmp_path / "part_7.npy", [[1, 2, 3], [4, np.nan, 6]])
    with pytest.raises(InputError, match=r"NaN at row 15, column 1 .* row 1 of .*part_7\.npy"):
        fk.solve(pattern, None, MATRIX[:, 0])
    np.save(tmp_path / "part_7.npy", np.ones((2, 4)))
    with pytest.raises(InputError, match=r"part_7\.npy has 4 columns, but .*part_0\.npy has 3"):
        read(pattern)
    with pytest.raises(InputError, match="matches nothing"):
        read(tmp_path / "other_*.npy")
    with pytest.raises(InputError, match=r"with a pattern, as in '.*\*\.npy'"):
        read(tmp_path)


def test_a_part_is_never_overwritten(pattern, tmp_path):
    for source in (pattern, [tmp_path / f"part_{index}.npy" for index in range(12)]):
        with pytest.raises(InputError, match=r"part_3\.npy"):
            fk.solve(source, None, MATRIX[:, 0], out=tmp_path / "part_3.npy")


def test_types_are_widened_and_the_coarsest_precision_is_kept(tmp_path):
    np.save(tmp_path / "a.npy", np.array([0.5], "f2"))
    np.save(tmp_path / "b.npy", np.array([0.1, 0.2]))
    with opened(tmp_path / "?.npy") as store:
        assert (store.vector, store.epsilon, store.rows(0, 3).ravel().tolist()) == (
            True,
            2**-10,
            [0.5, 0.1, 0.2],
        )


def test_tables_keep_their_labels_and_must_agree_in_their_columns(tmp_path):
    frame = pd.DataFrame(MATRIX, pd.Index(range(50, 74), name="id"), list("abc"))
    for index in range(3):
        frame[8 * index : 8 * index + 8].to_csv(tmp_path / f"part-0000{index}.csv")
    (tmp_path / "part-00003.csv").touch()
    with opened(tmp_path) as store:
        assert (store.about.row_names(), store.about.column_names()) == (
            list(map(str, frame.index)),
            list("abc"),
        )
        assert len(store.about.notes) == 1
    frame[16:][list("acb")].to_csv(tmp_path / "part-00002.csv")
    np.testing.assert_array_equal(read(tmp_path), MATRIX)
    frame[16:].rename(columns={"b": "z"}).to_csv(tmp_path / "part-00002.csv")
    with pytest.raises(InputError, match=r"part-00002\.csv has .* only one of them has 'z'"):
        read(tmp_path)


@pytest.mark.parametrize("name", [None, "id"])
@pytest.mark.parametrize("whole", [0, 1])
def test_a_part_may_lack_the_index_of_pandas(tmp_path, name, whole):
    frame = pd.DataFrame(MATRIX, pd.RangeIndex(24, name=name), list("abc"))
    parts = [frame[:12], frame[12:]]
    parts[1 - whole] = parts[1 - whole].iloc[[0, 1, 5, 7]]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{number}.parquet")
    with opened(tmp_path) as store:
        np.testing.assert_array_equal(store.rows(0, 16), pd.concat(parts))
        assert store.about.row_names() == list(map(str, pd.concat(parts).index))
    parts[whole].to_parquet(tmp_path / f"{whole}.parquet", index=False)
    np.testing.assert_array_equal(read(tmp_path), pd.concat(parts))


@pytest.mark.skipif(sys.platform != "linux", reason="measures the peak memory")
def test_a_thousand_small_files_stay_within_the_cap(tmp_path):
    rows = np.random.default_rng(0).standard_normal((1000, 20, 3))
    for number, part in enumerate(rows):
        np.savetxt(tmp_path / f"p{number}.csv", part, delimiter=",", header="a,b,y", comments="")
    found = commands.report(tmp_path, "--u", "p*.csv::a,b", "--y", "p*.csv::y", "--memory", "200MB")
    whole = rows.reshape(-1, 3)
    assert found["peak_memory_bytes"] < 200e6
    np.testing.assert_allclose(np.load(tmp_path / "beta.npy"), np.linalg.lstsq(whole[:, :2], whole[:, 2])[0])


def test_sparse_parts_stay_sparse(tmp_path):
    for index in range(2):
        sp.save_npz(tmp_path / f"{index}.npz", sp.eye_array(3, format="csr"))
    with opened(tmp_path / "*.npz") as store:
        assert (store.shape, store.entries) == ((6, 3), 6)


def test_packed_parts_are_verified(tmp_path):
    for index, rows in enumerate(np.split(MATRIX, 2)):
        fk.pack(rows, tmp_path / f"{index}.zarr")
    (tmp_path / "1.zarr/rows/c/0/0").write_bytes(MATRIX[:12].tobytes())
    with pytest.raises(DamagedChunkError, match=r"1\.zarr"):
        fk.solve(tmp_path / "*.zarr", None, MATRIX[:, 0])


def test_more_parts_than_a_process_may_have_open(tmp_path):
    for index in range(100):
        np.save(tmp_path / f"{index}.npy", [index])
    script = (
        "import resource, sys, fkaczmarz as fk; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40));"
        "print(fk.open(sys.argv[1]).rows(0, 100).ravel().tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "*.npy"], text=True)
    assert printed.strip() == str(list(range(100)))
