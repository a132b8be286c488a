"""Messages hold no secret and nothing that a terminal acts on, and what they suggest can be pasted."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fkaczmarz
from commands import fk

#: Every use below takes it for a local path or refuses it, so nothing connects.
URL = "http://me:SECRET@127.0.0.1:9/m.h5?sig=SECRET"
TABLE = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 3)), columns=["a", "b", "y"])


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("See https://me:pw@host:8/a.zarr?sig=a%2F&b=c. Then", "See https://host:8/a.zarr. Then"),
        ("'s3://key:a/b?c #d@bucket/x' is no number", "'s3://bucket/x' is no number"),
        ("(https://token@[::1]:8/a#access_token=b)", "(https://[::1]:8/a)"),
        (f"{Path('/data', URL)}: absent", "/data/http:/127.0.0.1:9/m.h5: absent"),
        ("tcp://a:b@one:1, tls://c:d@two:2", "tcp://one:1, tls://two:2"),
        ("No answer at tcp://host:8786. Ask me@host.", None),
        ("http://[::1]:80/a and s3://bucket::u, or me@host", None),
        ("The column 'http://terms.org/people#age' of a.h5::/why?not@all, größe", None),
        ("a\x1b]0;b\x07\r\n\x9b\u202e", r"a\x1b]0;b\x07\r\n\x9b\u202e"),
    ],
)
def test_the_text_of_an_error(text, shown):
    error = fkaczmarz.InputError(text)
    assert error.args == fkaczmarz.InputError(str(error)).args == (shown or text,)


@pytest.mark.parametrize("url", [URL, Path(URL)])
@pytest.mark.parametrize(
    "keyword", ["update", "checkpoint", "out", "history", "plot", "coefficients", "memory"]
)
def test_a_keyword_does_not_echo_a_secret(keyword, url):
    with pytest.raises(fkaczmarz.InputError) as caught:
        fkaczmarz.fit(TABLE[["a", "b"]], TABLE.y, **{keyword: url})
    assert "SECRET" not in repr(caught.value)


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "--y", "y.npy", URL],
        ["fit", "--threads", URL],
        [URL],
        ["predict", "--u", "u", "--y", "y", "--model", URL],
    ],
)
def test_a_command_does_not_echo_a_secret(tmp_path, arguments):
    said = fk(tmp_path, *arguments, code=2).stderr
    assert "127.0.0.1:9/m.h5" in said and "SECRET" not in said


def test_names_are_shown_with_escapes(tmp_path):
    TABLE.assign(**{"site\x1b]0;hi\x07": ["p", "q"] * 20}).to_parquet(path := tmp_path / "t.parquet")
    TABLE.assign(**{"site\x1b]0;hi\x07": [f"s{i}" for i in range(40)]}).to_parquet(tmp_path / "ids.parquet")
    for code, *arguments in (
        (2, "solve", "--u", "t.parquet::-y", "--y", "t.parquet::y"),
        (0, "fit", "--u", "t.parquet::-y", "--y", "t.parquet::y"),
        (0, "info", "t.parquet"),
        (0, "fit", "--u", "ids.parquet::-y", "--y", "ids.parquet::y"),
        (0, "info", "model.h5"),
    ):
        done = fk(tmp_path, *arguments, code=code)
        assert r"site\x1b]0;hi\x07" in done.stdout + done.stderr
        assert (done.stdout + done.stderr).replace("\n", "").isprintable()
    with pytest.raises(fkaczmarz.InputError, match=r"site\\x1b"):
        fkaczmarz.solve(f"{path}::-y", TABLE.y.to_numpy())


def test_a_suggested_source_is_one_word_for_a_shell(tmp_path):
    TABLE.assign(**{"Sr No; echo hi": range(1, 41)}).iloc[:, [3, 0, 1, 2]].to_csv(
        tmp_path / "t.csv", index=False
    )
    said = fk(tmp_path, "fit", "--u", "t.csv::-y", "--y", "t.csv::y", code=2).stderr
    assert shlex.split(said.partition("as in ")[2].partition(". ")[0]) == ["t.csv::-y,-Sr No; echo hi"]
