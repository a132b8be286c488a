"""What can be measured on every workload."""

from collections.abc import Callable
from dataclasses import replace

from benchmarks.measure import FK, Bench, module
from benchmarks.regression import choosing_a_ridge
from benchmarks.serial import serial_share
from benchmarks.without import ROUTES


def peers(bench: Bench) -> None:
    for name in bench.workload.peers:
        bench.peer(name)


def other_peers(bench: Bench) -> None:
    for name in bench.workload.others:
        bench.peer(name)


def methods(bench: Bench) -> None:
    for name in ("pcg", "direct", *(["rk-rk"] if bench.workload.consistent else [])):
        bench.ours("--method", name)


def kaczmarz(bench: Bench) -> None:
    """The paper's two methods, each on the y that it is meant for."""
    replace(bench, workload=replace(bench.workload, consistent=True)).ours("--method", "rk-rk")
    replace(bench, workload=replace(bench.workload, consistent=False)).ours("--method", "rek-rk")


def packed(bench: Bench) -> None:
    """``fk pack``, and then ``rek-rk`` on its store."""
    pack = [*FK, "pack", bench.workload.u, "packed.zarr", "--memory", bench.memory, "--quiet"]
    bench.command("fk pack", pack, "packed.zarr")
    bench.ours("--method", "rek-rk", u="packed.zarr")
    bench.remove("packed.zarr")


def routes(bench: Bench) -> None:
    """What each route earns: ``auto`` with one of them switched off."""
    for name in ROUTES:
        bench.ours(name=f"without {name}", program=module("without", name))


def tenth(bench: Bench) -> None:
    smaller = bench.shrunk(10)
    smaller.make()
    smaller.ours()


def cold(measure: Callable[[Bench], None]) -> Callable[[Bench], None]:
    return lambda bench: measure(replace(bench, cold=True, repeats=1))


COLUMNS: dict[str, Callable[[Bench], None]] = {
    "peer": peers,
    "auto": Bench.ours,
    "256MB": lambda bench: replace(bench, memory="256MB").ours(),
    "read": lambda bench: bench.peer("bare read"),
    "methods": methods,
    "kaczmarz": kaczmarz,
    "packed": packed,
    "other-peers": other_peers,
    "routes": routes,
    "tol-1e-4": lambda bench: bench.ours("--tol", "1e-4", within=1e-3),
    "scaling": tenth,
    "serial": serial_share,
    "fit": choosing_a_ridge,
    "cold": cold(Bench.ours),
    "cold-read": cold(lambda bench: bench.peer("bare read")),
    "cold-methods": cold(methods),
}
