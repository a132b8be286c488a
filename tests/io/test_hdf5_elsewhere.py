"""Virtual and external datasets, whose dead or half-written parts HDF5 would read as zeros."""

import os

import h5py
import numpy as np
import pytest
from h5py import h5s

from fkaczmarz.errors import InputError
from saved_forms import opened, read, save_hdf5

MATRIX = np.random.default_rng(0).standard_normal((12, 3))


def join(path, parts, rows=12, cut=np.s_[...]):
    """A virtual dataset with 4 rows from each of ``parts``."""
    layout = h5py.VirtualLayout((rows, 3), "f8")
    for index, part in enumerate(parts):
        layout[4 * index : 4 * index + 4] = h5py.VirtualSource(part, "U", (4, 3))[cut]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("U", layout)
    return path


def refusal_of(path):
    with pytest.raises(InputError, match="as_is") as refusal:
        opened(path)
    return str(refusal.value)


@pytest.fixture
def parts(tmp_path):
    for index in range(3):
        save_hdf5(tmp_path / f"part{index}.h5", MATRIX[4 * index : 4 * index + 4])
    return [f"part{index}.h5" for index in range(3)]


@pytest.mark.parametrize("cut", [np.s_[...], np.s_[:4, :]])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (os.unlink, r"part1\.h5 does not exist"),
        (lambda path: save_hdf5(path, MATRIX, "other"), r"part1\.h5 has no dataset 'U'"),
        (lambda path: save_hdf5(path, MATRIX[:3]), r"part1\.h5::U is 3 × 3"),
        (lambda path: os.truncate(path, 900), r"part1\.h5, a part of .* is not a readable"),
        (lambda path: join(path, ["gone.h5"], 4), r"gone\.h5 does not exist"),
        (lambda path: join(path, [path.name], 4), "a part of itself"),
    ],
)
def test_a_dead_part_is_refused(spoil, message, cut, parts, tmp_path):
    path = join(tmp_path / "u.h5", parts, cut=cut)
    np.testing.assert_array_equal(read(path), MATRIX)
    spoil(tmp_path / parts[1])
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.parametrize(("chunks", "message"), [((2, 3), "1 of 2 chunks"), (None, "1 of 1 chunks")])
def test_a_half_written_part_is_refused(chunks, message, parts, tmp_path):
    with h5py.File(tmp_path / parts[1], "w") as file:
        dataset = file.create_dataset("U", (4, 3), "f8", chunks=chunks)
        if chunks:
            dataset[:2] = 1
    assert f"part1.h5::U: {message} are absent" in refusal_of(join(tmp_path / "u.h5", parts))


def test_entries_in_no_part_are_counted(parts, tmp_path):
    assert "12 of its 36 entries" in refusal_of(join(tmp_path / "u.h5", parts[:2]))
    layout = h5py.VirtualLayout((12, 3), "f8")
    for top in (0, 2, 8):
        layout[top : top + 4] = h5py.VirtualSource(parts[0], "U", (4, 3))
    with h5py.File(tmp_path / "overlapping.h5", "w") as file:
        file.create_virtual_dataset("U", layout)
    assert "6 of its 36 entries" in refusal_of(tmp_path / "overlapping.h5")


@pytest.mark.parametrize("place", ["beside", "moved", "working folder", "prefix"])
def test_parts_are_found_where_hdf5_finds_them(place, parts, tmp_path, monkeypatch):
    (tmp_path / "away").mkdir()
    home = tmp_path if place in ("beside", "moved") else tmp_path / "away"
    path = join(home / "u.h5", [f"{tmp_path}/gone/{part}" for part in parts] if place == "moved" else parts)
    monkeypatch.chdir(tmp_path if place == "working folder" else tmp_path / "away")
    if place == "prefix":
        monkeypatch.setenv("HDF5_VDS_PREFIX", f"{tmp_path}/none:{tmp_path}")
    np.testing.assert_array_equal(read(path), MATRIX)


def test_parts_in_the_same_file_and_parts_that_grow(tmp_path):
    layout = h5py.VirtualLayout((12, 3), "f8", maxshape=(None, 3))
    with h5py.File(tmp_path / "u.h5", "w") as file:
        for column in range(3):
            file.create_dataset(f"c{column}", data=MATRIX[:, column], maxshape=(None,))
            source = h5py.VirtualSource(".", f"c{column}", (12,), maxshape=(None,))
            layout[: h5py.UNLIMITED, column] = source[: h5py.UNLIMITED]
        file.create_virtual_dataset("U", layout)
    np.testing.assert_array_equal(read(f"{tmp_path}/u.h5::U"), MATRIX)
    with h5py.File(tmp_path / "u.h5", "r+") as file:
        file["c1"].resize((7,))
    assert "5 of its 36 entries" in refusal_of(f"{tmp_path}/u.h5::U")


def test_a_numbered_series_with_a_gap(parts, tmp_path):
    plan, whole = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5s.create_simple((12, 3), (h5s.UNLIMITED, 3))
    whole.select_hyperslab((0, 0), (h5s.UNLIMITED, 1), (4, 1), (4, 3))
    plan.set_virtual(whole, b"part%b.h5", b"U", h5s.create_simple((4, 3)))
    with h5py.File(tmp_path / "u.h5", "w") as file:
        h5py.h5d.create(file.id, b"U", h5py.h5t.NATIVE_DOUBLE, whole, plan)
    np.testing.assert_array_equal(read(tmp_path / "u.h5"), MATRIX)
    (tmp_path / parts[1]).unlink()
    with pytest.raises(InputError, match=r"part1\.h5 does not exist"):
        read(tmp_path / "u.h5")


@pytest.mark.parametrize("last_size", [192, h5py.h5f.UNLIMITED])
def test_external_files_must_hold_all_the_values(last_size, tmp_path):
    files = [(str(tmp_path / "a.bin"), 16, 96), (str(tmp_path / "b.bin"), 0, last_size)]
    save_hdf5(tmp_path / "u.h5", MATRIX, external=files)
    np.testing.assert_array_equal(read(tmp_path / "u.h5"), MATRIX)
    os.truncate(tmp_path / "b.bin", 191)
    with pytest.raises(InputError, match=r"b\.bin, which is truncated"):
        read(tmp_path / "u.h5")
    (tmp_path / "a.bin").unlink()
    with pytest.raises(InputError, match=r"a\.bin, which does not exist"):
        read(tmp_path / "u.h5")


def test_no_other_array_is_taken_for_a_dead_link(parts, tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["U"], file["V"] = h5py.ExternalLink(parts[0], "U"), MATRIX.T
    np.testing.assert_array_equal(read(f"{tmp_path}/u.h5::U"), MATRIX[:4])
    (tmp_path / parts[0]).unlink()
    np.testing.assert_array_equal(read(f"{tmp_path}/u.h5::V"), MATRIX.T)
    for name in ("", "::U"):
        with pytest.raises(InputError, match=r"u\.h5::U is a link to part0\.h5::U, which cannot be opened"):
            read(f"{tmp_path}/u.h5{name}")
