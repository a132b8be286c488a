"""pyarrow reads the regular blocks of a text as the csv module would, and hides no fault."""

import random
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays import matrix_market
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.tables.text import delimited, parsing
from saved_forms import opened

#: Cells on which the libraries and our parser could differ.
ODD = [
    "", "NA", "nan", "-nan(ind)", "1,5", '"1,5"', "1.234", '"1"2', '"a"b', ' "a,b"', "0x10", "1_0", "1e5", "+3",
    "#", "# x", "#N/A", "tRue ", "1d3", "−2", " 4 ", '"', '"x\ny"', '""', '"a""b"', "\x1c1", "é", "\ufeff1",
    "1\0", "1\x012", "2j", "Total", "1 2", "\t",
]  # fmt: skip


@pytest.fixture
def parse_with(monkeypatch):
    """Chooses whether pyarrow is tried, on blocks of a few lines, and counts the blocks that it takes."""
    taken = Counter()
    for name in ("_LEAST_BLOCK", "_MOST_BLOCK"):
        monkeypatch.setattr(parsing, name, 150)

    def choose(library):
        def counted(*arguments):
            parsed = parsing.parse_regular(*arguments) if library else None
            taken[library] += parsed is not None
            return parsed

        for module in delimited, matrix_market:
            monkeypatch.setattr(module, "parse_regular", counted)
        return taken

    return choose


def outcome(source, lenient):
    try:
        with opened(source, Workspace(10**8, threads=2, missing_as_nan=lenient)) as store:
            return (
                repr((store.rows(0, store.shape[0]) + 0).tolist()),
                store.about.row_names(),
                store.about.reported,
            )
    except InputError as error:
        return str(error)


def damaged_rows(generator, rows, odd):
    row = rows[generator.choice([generator.randrange(30, len(rows)), -1])]
    if odd is None:
        row[:] = generator.choice([[""] * len(row), [""], ["% c"], [*row, ""], [*row, "1"], row[:-1]])
    else:
        row[generator.choice([0, generator.randrange(len(row))])] = odd
    return rows


def random_table(generator, odd):
    delimiter = generator.choice([",", ",", ";", "\t", " ", "   ", ", "])
    mark = "," if delimiter == ";" else "."
    makers = {
        "f": lambda i: f"{generator.gauss(0, 1):.4f}".replace(".", mark),
        "i": lambda i: str(generator.randrange(9)),
        "b": lambda i: generator.choice(["TRUE", "FALSE"]),
        "l": lambda i: f"s{i}",
        "q": lambda i: f'"s {i}"',
        "e": lambda i: "",
    }
    kinds = generator.choice(["f", "fi", "ii", "lff", "qfi", "fbl", "ffe", "eff"])
    rows = damaged_rows(generator, [[makers[kind](i) for kind in kinds] for i in range(50)], odd)
    header = [f"c{j}" * (kind != "e") for j, kind in enumerate(kinds)]
    return "\n".join(map(delimiter.join, [header, *rows])) + generator.choice(["", "\n", "\n\n"])


def random_market(generator, odd):
    rows = [[str(1 + i % 7), str(1 + i // 7), f"{generator.gauss(0, 1):.4f}"] for i in range(50)]
    lines = map(generator.choice([" ", " \t"]).join, damaged_rows(generator, rows, odd))
    return "\n".join(["%%MatrixMarket matrix coordinate real general", "%", "7 16 50", *lines])


@pytest.mark.parametrize(("make", "repeats"), [(random_table, 2), (random_market, 1)])
def test_every_parser_gives_the_same_values_labels_and_messages(tmp_path, parse_with, make, repeats):
    generator, path, refused = random.Random(0), tmp_path / "t.txt", Counter()
    for odd in [*ODD, *[None] * 8] * repeats:
        path.write_text(make(generator, odd), newline=generator.choice(["\n", "\r\n"]))
        lenient, found = generator.random() < 0.5, []
        for library in (None, "pyarrow"):
            taken = parse_with(library)
            found.append(outcome(path, lenient))
        assert found[0] == found[1], odd
        refused[isinstance(found[0], str)] += 1
    assert taken["pyarrow"] > 60
    assert min(refused.values()) > 3


def test_digits_round_trip_and_lines_are_counted_through_quoted_line_breaks(tmp_path, parse_with):
    values = np.random.default_rng(0).standard_normal((200, 2)) * [1e-200, 1e200]
    names = [f"row\n{i}\n" + "more\n" * 60 + "end" if i % 50 == 49 else f"row {i}" for i in range(200)]
    text = "name,a,b\n" + "".join(
        f'"{n}",{a!r},{b!r}\n' for n, (a, b) in zip(names, values.tolist(), strict=True)
    )
    path, taken = tmp_path / "t.csv", parse_with("pyarrow")
    path.write_text(text)
    with opened(path, Workspace(10**8, threads=3)) as store:
        np.testing.assert_array_equal(store.rows(0, 200), values)
        assert store.about.row_names() == names
    assert taken["pyarrow"] > 30
    path.write_text(text + "last,1.5,oops\n")
    assert f"'oops' on line {text.count(chr(10)) + 1}, column 3" in outcome(path, False)


def test_reading_text_does_not_load_pandas(tmp_path):
    (tmp_path / "t.csv").write_text('id,a,b\n# note\nx,1.5,"$1,200.5"\ny,2,3\n')
    script = "import sys, fkaczmarz as fk; fk.info('t.csv', verify=True); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "False\n"
