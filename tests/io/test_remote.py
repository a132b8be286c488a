import base64
import collections
import itertools
import os
import pickle
import socket
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import fkaczmarz as fk
from fkaczmarz.api.pack import pack
from fkaczmarz.errors import DamagedChunkError, InputError
from fkaczmarz.io.arrays.packed import Part
from fkaczmarz.io.arrays.zarr import endpoint
from fkaczmarz.io.arrays.zarr.endpoint import _service_models
from fkaczmarz.io.urls import redact
from fkaczmarz.packing.store import open_writer
from packed_stores import matrix, opened, small_chunks, start, verified
from saved_forms import save_nested

pytest_plugins = ["servers"]
pytestmark = pytest.mark.usefixtures("loopback_only")

SECRET = "dummy-secret-7f3a"


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(endpoint, "HTTP_PAUSES", (0.001,) * 6)
    monkeypatch.setattr("botocore.retryhandler.delay_exponential", lambda **_: 0.001)


@pytest.fixture
def plain(tmp_path):
    zarr.create_array(tmp_path / "u.zarr", data=matrix(), chunks=(26, 13))
    return tmp_path / "u.zarr"


@pytest.fixture(params=["http", "s3"])
def served(request):
    """A server whose faults the test sets, and a function that gives a folder a URL on it."""
    if request.param == "s3":
        return request.getfixturevalue("s3_relay"), request.getfixturevalue("bucket").upload
    web = request.getfixturevalue("web")
    return web, lambda folder: f"{web.url}/{folder.name}"


def read(url):
    with opened(url) as store:
        assert store.remote
        return store.rows(0, store.shape[0]), store.about.warnings


def failing_first(faults):
    """Fail each distinct request in each of these ways, and then let it through."""
    left = collections.defaultdict(lambda: iter(faults))
    return lambda request: next(left[request.command, request.path], None)


def jobs(bucket):
    return {key.split("/")[1] for key in bucket.keys()} - {"zarr.json"}  # noqa: SIM118


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"shards": (52, 13)}, {"compressors": None}], ids=str
)
def test_arrays_read_as_they_do_locally(served, tmp_path, options):
    zarr.create_array(tmp_path / "u.zarr", data=matrix(), chunks=(26, 13), **options)
    with opened(served[1](tmp_path / "u.zarr")) as store, opened(store.address) as again:
        np.testing.assert_array_equal(store.rows(0, 101), matrix())
        np.testing.assert_array_equal(again.rows(30, 40), matrix()[30:40])


def test_a_group_is_listed_in_s3_and_needs_a_name_over_http(bucket, web, tmp_path):
    zarr.open_group(tmp_path / "g.zarr").create_array("factors/U", data=matrix())
    for url in (bucket.upload(tmp_path / "g.zarr"), f"{web.url}/g.zarr::factors/U"):
        np.testing.assert_array_equal(read(url)[0], matrix())
    with pytest.raises(InputError, match="Name one"):
        opened(f"{web.url}/g.zarr")


def test_passing_failures_are_retried(served, plain):
    server, publish = served
    server.fault = failing_first([500, "reset", 429, "cut", 503])
    values, warnings = read(publish(plain))
    np.testing.assert_array_equal(values, matrix())
    assert warnings == []


@pytest.mark.parametrize(
    ("fault", "error"),
    [(500, ConnectionError), ("reset", ConnectionError), ("cut", ConnectionError), (403, InputError)],
)
def test_a_lasting_failure_is_never_an_absent_chunk(served, plain, fault, error):
    server, publish = served
    server.fault = lambda request: fault if "/c/2/0" in request.path else None
    with pytest.raises(error, match=r"u\.zarr/c/2/0"):
        read(publish(plain))


def test_closing_ends_the_retries_that_are_under_way(served, plain, monkeypatch):
    server, publish = served
    asked = threading.Event()
    monkeypatch.setattr(endpoint, "HTTP_PAUSES", (600,))
    monkeypatch.setattr("botocore.retryhandler.delay_exponential", lambda **_: 600)
    with ThreadPoolExecutor(1) as pool:
        with opened(publish(plain)) as store:
            server.fault = lambda request: asked.set() or 500
            reading = pool.submit(store.rows, 0, 1)
            assert asked.wait(20)
        assert reading.exception(20) is not None


def test_an_absent_band_is_refused_whenever_it_is_read(served, plain):
    for index in (1, 3):
        (plain / f"c/{index}/0").unlink()
    url = served[1](plain)
    with opened(url) as store:
        np.testing.assert_array_equal(store.rows(0, 26), matrix()[:26])
        for row in 26, 80:
            with pytest.raises(
                InputError, match="2 of 4 chunks are absent, among them all those of rows 26 to 51"
            ):
                store.rows(row, row + 9)
    found = fk.predict(url, None, np.ones(matrix().shape[1]), as_is=True)
    np.testing.assert_allclose(found, matrix().sum(axis=1) * (np.arange(101) // 26 % 2 == 0), atol=1e-4)


def test_the_empty_blocks_of_a_remote_matrix_are_zeros(served, tmp_path):
    blocks = np.kron(np.eye(2), np.ones((4, 3)))
    zarr.create_array(tmp_path / "u.zarr", data=blocks, chunks=(4, 3))
    np.testing.assert_array_equal(read(served[1](tmp_path / "u.zarr"))[0], blocks)


def test_nested_keys_that_the_metadata_does_not_declare(served, tmp_path):
    np.testing.assert_array_equal(read(served[1](save_nested(tmp_path / "u.zarr", matrix())))[0], matrix())


def test_an_absent_chunk_of_a_packed_store_is_damage(served, tmp_path):
    pack(matrix(), tmp_path / "u.zarr")
    (tmp_path / "u.zarr/columns/c/0/0").unlink()
    with pytest.raises(DamagedChunkError, match="columns/c/0/0 is missing"):
        verified(served[1](tmp_path / "u.zarr"))


def test_an_object_that_was_stored_short_is_damage(web, tmp_path):
    zarr.create_array(
        tmp_path / "u.zarr", data=matrix(), chunks=(26, 13), compressors=zarr.codecs.BloscCodec()
    )
    os.truncate(tmp_path / "u.zarr/c/1/0", 500)
    with pytest.raises(DamagedChunkError, match="c/1/0"):
        read(f"{web.url}/u.zarr")


def test_reads_wait_on_a_slow_server_together(web, plain):
    together = threading.Barrier(4, timeout=20)
    with opened(f"{web.url}/u.zarr") as store, ThreadPoolExecutor(4) as pool:
        web.latency, web.fault = 0.05, lambda request: None if together.wait() >= 0 else 500
        rows = list(pool.map(lambda row: store.rows(row, row + 1), range(0, 101, 26)))
    np.testing.assert_array_equal(np.vstack(rows), matrix()[::26])


def test_a_server_that_denies_what_it_lacks(web, plain, tmp_path):
    web.fault = lambda request: None if (tmp_path / request.path[1:]).exists() else 403
    np.testing.assert_array_equal(read(f"{web.url}/u.zarr")[0], matrix())


def test_what_is_missing_or_refused_is_not_retried(bucket, s3_relay):
    for url, fault, message in [
        (f"{bucket.url}/none.zarr", None, "does not exist, or is not"),
        ("s3://no-such-bucket/u.zarr", None, "The bucket of"),
        (f"{bucket.url}/u.zarr", 403, "was refused"),
    ]:
        s3_relay.fault = lambda request, fault=fault: fault
        s3_relay.requests.clear()
        with pytest.raises(InputError, match=message):
            opened(url)
        assert max(collections.Counter(s3_relay.requests).values()) <= 2


def test_a_server_that_is_not_there():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="keep failing"):
            opened(f"http://127.0.0.1:{unused.getsockname()[1]}/u.zarr")


def test_without_credentials_a_public_bucket_is_read_but_not_written(bucket, plain, monkeypatch):
    url = bucket.upload(plain)
    for key in bucket.keys():  # noqa: SIM118
        bucket.client.put_object_acl(Bucket=bucket.name, Key=key, ACL="public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    np.testing.assert_array_equal(read(url)[0], matrix())
    with pytest.raises(InputError, match="No credentials"):
        pack(matrix(), f"{bucket.url}/new.zarr")


def test_bad_urls_and_a_missing_extra(bucket, web, monkeypatch):
    with pytest.raises(InputError, match="not an s3://"):
        opened(web.url.replace("http", "ftp"))
    with pytest.raises(InputError, match="must be a path or an s3://"):
        pack(matrix(), f"{web.url}/u.zarr")
    with pytest.raises(InputError, match="AWS_ACCESS_KEY_ID") as caught:
        opened(f"s3://key:{SECRET}/x@{bucket.name}/u.zarr")
    assert SECRET not in str(caught.value)
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r"fkaczmarz\[remote\]"):
        opened(f"{bucket.url}/u.zarr")


@pytest.mark.parametrize("fault", [401, 404, 410, 500, "reset"])
def test_credentials_in_a_url_are_sent_and_never_shown(web, plain, fault):
    login = "Basic " + base64.b64encode(f"me:{SECRET}".encode()).decode()
    url = f"{web.url}/u.zarr?token={SECRET}".replace("//", f"//me:{SECRET}@")
    web.fault = lambda request: (
        None if request.headers["Authorization"] == login and SECRET in request.path else 401
    )
    with opened(url) as store:
        np.testing.assert_array_equal(store.rows(0, 101), matrix())
        assert store.name == f"{web.url}/u.zarr"
    web.fault = lambda request: fault
    with pytest.raises((InputError, ConnectionError)) as caught:
        opened(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:pw@host:8/a.zarr?sig=a@b#c", "https://host:8/a.zarr"),
        ("https://me:p?w/x@host/a.zarr", "https://host/a.zarr"),
        ("https://host/data@2/a.zarr", "https://host/data@2/a.zarr"),
        ("folder/a?b@c.zarr", "folder/a?b@c.zarr"),
    ],
)
def test_redaction(url, shown):
    assert redact(url) == shown


def test_a_pack_to_s3_is_plain_zarr_and_replaces_only_on_request(bucket):
    url = f"{bucket.url}/u.zarr"
    with small_chunks():
        pack(matrix(), url, gram=True, compress=True)
    with opened(url) as store:
        store.verify_all()
        columns = f"{url}/{store.manifest['prefix']}columns"
    array = zarr.open_array(columns, mode="r", storage_options={"skip_instance_cache": True})
    np.testing.assert_array_equal(array[:], matrix().T)
    zarr.core.sync.sync(array.store.fs._s3.close())
    with pytest.raises(InputError, match="overwrite=True"):
        pack(matrix(seed=1), url)
    with pytest.raises(InputError, match="would overwrite"):
        pack(url, url, overwrite=True)
    pack(matrix(seed=1), url, overwrite=True)
    np.testing.assert_array_equal(verified(url), matrix(seed=1))
    assert len(jobs(bucket)) == 1


def test_a_key_is_never_taken_for_a_pattern(bucket):
    folder = "run[1]"
    url = f"{bucket.url}/{folder}/u.zarr"
    pack(matrix(), url)
    earlier = set(bucket.keys())
    twins = {key.replace(folder, "run1") for key in earlier}
    for key in twins:
        bucket.client.put_object(Bucket=bucket.name, Key=key, Body=b"not ours")
    pack(2 * matrix(), url, overwrite=True)
    assert earlier & set(bucket.keys()) == {f"{folder}/u.zarr/zarr.json"}
    assert twins <= set(bucket.keys())
    np.testing.assert_array_equal(read(url)[0], 2 * matrix())


def test_a_botocore_without_conditional_writes_is_refused(bucket, monkeypatch):
    model = _service_models().load_service_model("s3", "service-2")
    monkeypatch.delitem(model["shapes"]["PutObjectRequest"]["members"], "IfMatch")
    with pytest.raises(InputError, match="no conditional writes"):
        pack(matrix(), f"{bucket.url}/u.zarr")
    assert not bucket.keys()


def test_a_pack_to_s3_spares_what_is_not_a_packed_store(bucket, plain):
    url = bucket.upload(plain)
    with pytest.raises(InputError, match="left as it is"):
        pack(matrix(seed=1), url, overwrite=True)
    np.testing.assert_array_equal(read(url)[0], matrix())


def test_a_pack_to_s3_survives_errors_and_lost_replies(bucket, s3_relay):
    faults = itertools.cycle([500, "lost", None])
    s3_relay.fault = lambda request: next(faults) if request.command == "PUT" else None
    pack(matrix(), f"{bucket.url}/u.zarr")
    np.testing.assert_array_equal(verified(f"{bucket.url}/u.zarr"), matrix())


def test_a_failed_pack_to_s3_leaves_no_store_or_the_old_one(bucket):
    url, bad = f"{bucket.url}/u.zarr", np.full((4, 2), np.nan)
    with pytest.raises(InputError, match="NaN"):
        pack(bad, url)
    with pytest.raises(InputError, match="unfinished"):
        opened(url)
    pack(matrix(), url)
    with pytest.raises(InputError, match="NaN"):
        pack(bad, url, overwrite=True)
    np.testing.assert_array_equal(verified(url), matrix())
    assert len(jobs(bucket)) == 1


def test_the_leftovers_of_a_killed_pack_to_s3_are_removed(bucket, plain, tmp_path):
    url = f"{bucket.url}/u.zarr"
    pack(matrix(seed=1), url)
    code = f"pack('u.zarr', '{url}', overwrite=True, progress=lambda a, _: a == 'Saving' and input('\\n'))"
    with start(code, tmp_path) as process:
        process.stdout.readline()
        process.kill()
    np.testing.assert_array_equal(verified(url), matrix(seed=1))
    assert len(jobs(bucket)) == 2
    pack(plain, url, overwrite=True)
    np.testing.assert_array_equal(verified(url), matrix())
    assert len(jobs(bucket)) == 1


@pytest.mark.parametrize("moment", ["Packing", "Saving", "switch"])
def test_of_two_packs_to_s3_the_later_one_wins(bucket, s3_relay, moment):
    url, rivals = f"{bucket.url}/u.zarr", [matrix(seed=1)]

    def rival(activity, fraction=None):
        if activity == moment and rivals:
            pack(rivals.pop(), url)

    def before_switch(request):
        if request.command == "PUT" and "If-Match" in request.headers:
            rival("switch")

    s3_relay.fault = before_switch
    with pytest.raises(InputError, match="Another job took over"):
        pack(matrix(), url, progress=rival)
    np.testing.assert_array_equal(verified(url), matrix(seed=1))
    assert len(jobs(bucket)) == 1


def test_a_writer_travels_to_workers_without_credentials(bucket, tmp_path):
    with open_writer(f"{bucket.url}/u.zarr", False) as writer:
        writer.declare("rows", Part((2, 2), (2, 2), "float64"))
        sent = pickle.dumps(writer)
        assert os.environ["AWS_SECRET_ACCESS_KEY"].encode() not in sent
        code = f"import numpy, pickle; pickle.loads({sent!r}).put('rows', (0, 0), numpy.eye(2))"
        with start(code, tmp_path) as process:
            assert process.communicate() == ("", "")
        with writer.open("rows") as rows:
            np.testing.assert_array_equal(rows.rows(0, 2), np.eye(2))
