import errno
import fcntl
import os
import socket
import subprocess

import pytest

from fkaczmarz.errors import InputError
from fkaczmarz.io.write import atomic
from fkaczmarz.io.write.atomic import replacing, require_apart, require_writable
from packed_stores import listing


def build(path, kind, text):
    if kind == "folder":
        path.mkdir(exist_ok=True)
    (path / "data" if kind == "folder" else path).write_text(text)


def content(path):
    return (path / "data" if path.is_dir() else path).read_text()


@pytest.mark.parametrize("can_swap", [True, False])
@pytest.mark.parametrize("old", ["file", "folder"])
@pytest.mark.parametrize("new", ["file", "folder"])
def test_the_result_appears_only_at_the_end(tmp_path, monkeypatch, old, new, can_swap):
    if not can_swap:
        monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    build(tmp_path / "out", old, "old")
    with replacing(tmp_path / "out", folder=new == "folder") as draft:
        build(draft, new, "new")
        assert content(tmp_path / "out") == "old"
    assert (content(tmp_path / "out"), listing(tmp_path)) == ("new", ["out"])


def test_a_failure_keeps_the_old_result_and_names_the_destination(tmp_path):
    build(tmp_path / "out", "folder", "old")
    with (
        pytest.raises(OSError, match="No space") as caught,
        replacing(tmp_path / "out", folder=True) as draft,
    ):
        build(draft, "folder", "new")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(draft / "data"))
    assert caught.value.filename == str(tmp_path / "out")
    assert (content(tmp_path / "out"), listing(tmp_path)) == ("old", ["out"])


def test_a_move_that_was_killed_halfway_is_undone(tmp_path):
    build(tmp_path / ".out.old", "folder", "old")
    build(tmp_path / ".out.partial", "folder", "new")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out") as draft:
        assert draft.read_bytes() == b""
        raise KeyboardInterrupt
    assert (content(tmp_path / "out"), listing(tmp_path)) == ("old", ["out"])


def test_a_link_is_followed_and_shares_the_lock(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "out")
    with replacing(tmp_path / "link") as draft:
        build(draft, "file", "new")
        with pytest.raises(InputError, match="Another job"), replacing(tmp_path / "out", wait=False):
            pass
    assert (tmp_path / "link").is_symlink()
    assert content(tmp_path / "out") == "new"


@pytest.mark.parametrize("name", ["in/data", "in", "link", "hard", "in/data/deeper"])
def test_an_input_is_recognised_under_any_name(tmp_path, name):
    build(tmp_path / "in", "folder", "input")
    (tmp_path / "link").symlink_to(tmp_path / "in/data")
    (tmp_path / "hard").hardlink_to(tmp_path / "in/data")
    require_apart(tmp_path / "in/data2", [tmp_path / "in/data"])
    with pytest.raises(InputError, match="would overwrite"):
        require_apart(tmp_path / name, [tmp_path / "in/data"])


def test_probing_a_folder_leaves_nothing(tmp_path):
    require_writable(tmp_path / "out")
    with pytest.raises(InputError, match="does not exist"):
        require_writable(tmp_path / "absent/out")
    assert listing(tmp_path) == []


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, 524])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_without_locks_two_jobs_keep_apart_and_the_last_wins(tmp_path, no_locks, kind):
    with replacing(tmp_path / "out", folder=kind == "folder") as slow:
        build(slow, kind, "slow")
        with replacing(tmp_path / "out", folder=kind == "folder", wait=False) as quick:
            build(quick, kind, "quick")
        assert content(tmp_path / "out") == "quick"
    assert (content(tmp_path / "out"), listing(tmp_path)) == ("slow", ["out"])


def test_without_locks_only_a_dead_jobs_draft_is_removed(tmp_path, no_locks):
    with subprocess.Popen(["true"]) as ended:
        pass
    foreign = f".out.elsewhere-{ended.pid}-0123abcd.partial"
    for name in (foreign, foreign.replace("elsewhere", socket.gethostname())):
        build(tmp_path / name, "folder", "half")
    with replacing(tmp_path / "out") as draft:
        build(draft, "file", "new")
    assert listing(tmp_path) == [foreign, "out"]
