"""One fault at a time, against real processes. Shared by scripts/faults and the tests."""

import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse
import zarr

import fkaczmarz as fk

FK = [sys.executable, "-m", "fkaczmarz_cli"]
FAULTS = (
    "solve SIGKILL", "solve SIGTERM", "solve SIGINT", "pack SIGKILL", "pack SIGTERM",
    "missing chunk", "truncated chunk", "flipped bit", "stale columns", "stale factor",
    "fit SIGKILL", "fit SIGTERM", "factor SIGKILL", "factor SIGTERM",
)  # fmt: skip
SHAPE = 60_000, 60, 100


class Trials:
    """Each trial raises AssertionError on a wrong answer or a lost result, and otherwise says how it ended."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.rng = folder, np.random.default_rng(seed)
        m, k, n = SHAPE
        self.u, v, y = (self.rng.standard_normal(shape) for shape in ((m, k), (k, n), m))
        y += self.u.sum(axis=1)
        self.truth = np.linalg.lstsq(v, np.linalg.lstsq(self.u, y)[0])[0]
        for name, array in (("u", self.u), ("v", v), ("y", y)):
            np.save(folder / f"{name}.npy", array)
        self._uninterrupted: dict[tuple[str, str], bytes] = {}

    def run(self, fault: str, suffix: str) -> str:
        command, _, sent = fault.partition(" ")
        store = self.folder / f"u.{suffix}"
        shutil.rmtree(store) if store.is_dir() else store.unlink(missing_ok=True)
        fk.pack(self.u[:100] if command == "pack" else self.u, store, gram=True)
        stops = {
            "solve": self._stop_solve,
            "pack": self._stop_pack,
            "fit": self._stop_fit,
            "factor": self._stop_factor,
        }
        ending = (
            stops[command](store, signal.Signals[sent])
            if command in stops
            else self._solve_damaged(store, fault)
        )
        leftovers = [path.name for path in self.folder.glob(".*")]
        assert not leftovers, leftovers
        return f"{fault}: {ending}"

    def _stop_solve(self, store: Path, sent: signal.Signals) -> str:
        method = str(self.rng.choice(["pcg", "direct", "rek-rk", "rgs-rek"]))
        command, out = self._solve(store, method), self.folder / "beta.npy"
        if (store.name, method) not in self._uninterrupted:
            self._finish(command, 0)
            self._require_right()
            self._uninterrupted[store.name, method] = out.read_bytes()
        out.write_bytes(b"an earlier result")
        return self._stop_and_resume(
            command, sent, 0.1, out.read_bytes, self._uninterrupted[store.name, method]
        )

    def _stop_pack(self, store: Path, sent: signal.Signals) -> str:
        command = [*FK, "pack", "u.npy", store.name, "--overwrite", "--gram"]
        self._signal(command, sent, self.folder / f".{store.name}.partial", 0.25)
        rows = fk.info(store, verify=True)["shape"][0]
        with fk.open(store) as found:
            assert rows in (100, len(self.u)) and np.array_equal(found.rows(0, rows), self.u[:rows])
        self._finish(command, 0)
        with fk.open(store) as found:
            assert np.array_equal(found.columns(0, SHAPE[1]), np.load(self.folder / "u.npy"))
        return "the old store stood" if rows == 100 else "the new store stood"

    def _stop_fit(self, store: Path, sent: signal.Signals) -> str:
        options = str(self.rng.choice(["--errors=robust", "--ridge=0,1e-9 --folds=5"]))
        command = [
            *FK,
            "fit",
            f"--u={store.name}",
            "--v=v.npy",
            "--y=y.npy",
            "--no-intercept",
            "--memory=400MB",
        ]
        command += options.split()

        def saved() -> bytes:
            return fk.load_model(self.folder / "model.h5").beta.tobytes()

        if (store.name, options) not in self._uninterrupted:
            self._finish(command, 0)
            self._require_right(np.frombuffer(saved()))
            self._uninterrupted[store.name, options] = saved()
        fk.fit(self.u[:100], None, self.u[:100, 0]).save(self.folder / "model.h5")
        return self._stop_and_resume(command, sent, 0.15, saved, self._uninterrupted[store.name, options])

    def _stop_factor(self, store: Path, sent: signal.Signals) -> str:
        """The packed U goes through a summary, and a sparse matrix with many columns through Lanczos."""
        source, out = str(self.rng.choice([store.name, "x.npz"])), self.folder / f"factors{store.suffix}"
        command = [
            *FK,
            "factor",
            f"--x={source}",
            "--k=3",
            "--no-center",
            f"--out={out.name}",
            "--memory=400MB",
        ]

        def saved() -> bytes:
            with fk.open(f"{out}::u") as u:
                assert fk.info(out, verify=True)["factors"]["status"] == "converged"
                return u.rows(0, u.shape[0]).tobytes()

        # A diagonal matrix, whose singular values are its entries.
        diagonal = 1 / np.arange(1.0, 5001)
        scipy.sparse.save_npz(self.folder / "x.npz", scipy.sparse.diags_array(diagonal, format="csr"))
        if (out.name, source) not in self._uninterrupted:
            self._finish(command, 0)
            truth = diagonal if source == "x.npz" else np.linalg.svd(self.u, compute_uv=False)
            lengths = np.linalg.norm(np.frombuffer(saved()).reshape(-1, 3), axis=0)
            np.testing.assert_allclose(lengths, truth[:3], rtol=1e-6)
            self._uninterrupted[out.name, source] = saved()
        fk.factor(self.u[:100], 2, out)
        return self._stop_and_resume(command, sent, 0.25, saved, self._uninterrupted[out.name, source])

    def _stop_and_resume(
        self, command: list[str], sent: signal.Signals, span: float, saved: Callable[[], bytes], whole: bytes
    ) -> str:
        """``saved`` reads the command's result. It must be the earlier one or the ``whole`` new one, throughout."""
        state, earlier = self.folder / "state", saved()
        state.unlink(missing_ok=True)
        command = [*command, "--checkpoint=state", "--checkpoint-every=0"]
        code = self._signal(command, sent, state, span)
        assert saved() in ((whole,) if code == 0 else (whole, earlier))
        assert '"resumed": true' in self._finish([*command, "--json"], 0).stdout
        assert saved() == whole
        return "had finished" if code == 0 else "resumed to the same bits"

    def _solve_damaged(self, store: Path, fault: str) -> str:
        self._damage(store, fault)
        assert "damaged" in self._finish([*FK, "info", store.name, "--verify"], 2).stderr
        out = self.folder / "beta.npy"
        out.write_bytes(b"an earlier result")
        method = {"stale columns": "rek-rk", "stale factor": "auto"}.get(fault)
        done = self._finish(
            self._solve(store, method or self.rng.choice(["auto", "pcg", "rk-rk", "rek-rk"])), None
        )
        if done.returncode == 0:
            self._require_right()
            return "right, as the damaged part was not needed"
        if done.returncode == 3:
            assert "y is noisy" in done.stderr, done.stderr
            return "rk-rk refused the noisy y"
        assert done.returncode == 2 and "chunk" in done.stderr, done.stderr
        assert out.read_bytes() == b"an earlier result"
        return "refused, naming the chunk"

    def _damage(self, store: Path, fault: str) -> None:
        part = fault.removeprefix("stale ") if "stale" in fault else str(self.rng.choice(["rows", "columns"]))
        if "stale" in fault and store.is_dir():
            zarr.open_group(store, mode="r+")[part][3] *= 1.001
        elif "stale" in fault:
            with h5py.File(store, "r+") as file:
                file[part][3] *= 1.001
        elif store.is_dir():
            path = self.rng.choice(sorted(path for path in (store / part / "c").rglob("*") if path.is_file()))
            path.unlink() if fault == "missing chunk" else self._spoil(path, fault, 0, path.stat().st_size)
        else:
            with h5py.File(store) as file:
                chunk = file[part].id.get_chunk_info(self.rng.integers(file[part].id.get_num_chunks()))
            self._spoil(store, fault, chunk.byte_offset, chunk.size)

    def _spoil(self, path: Path, fault: str, start: int, size: int) -> None:
        # The first column's worth of a chunk is never padding.
        at = start + int(self.rng.integers(size // SHAPE[1] // 2))
        with open(path, "r+b") as file:
            file.seek(at)
            byte = file.read(1)[0]
            if fault == "flipped bit":
                file.seek(at)
                file.write(bytes([byte ^ 1 << int(self.rng.integers(8))]))
            elif fault == "truncated chunk" and start == 0:
                file.truncate(at)
            else:
                # Within one file, what is lost reads as a hole.
                at = start if fault == "missing chunk" else at
                file.seek(at)
                file.write(bytes(start + size - at))

    def _solve(self, store: Path, method: str) -> list[str]:
        return [
            *FK,
            "solve",
            f"--u={store.name}",
            "--v=v.npy",
            "--y=y.npy",
            f"--method={method}",
            "--memory=400MB",
        ]

    def _signal(self, command: list[str], sent: signal.Signals, sign: Path, span: float) -> int:
        """Send the signal at a random moment within ``span`` seconds of ``sign`` appearing."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=self.folder, text=True, **pipes) as process:
            while not sign.exists() and process.poll() is None:
                time.sleep(0.002)
            time.sleep(self.rng.uniform(0, span))
            process.send_signal(sent)
            errors = process.communicate(timeout=120)[1]
        # A signal that arrives while the interpreter shuts down ends it in the system's own way.
        assert process.returncode in (0, -sent, 128 + sent) and "Traceback" not in errors, errors
        return process.returncode

    def _finish(self, command: list[str], code: int | None) -> subprocess.CompletedProcess[str]:
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=300)
        assert code in (None, done.returncode) and "Traceback" not in done.stderr, done.stderr
        return done

    def _require_right(self, beta: np.ndarray | None = None) -> None:
        beta = np.load(self.folder / "beta.npy") if beta is None else beta
        error = np.linalg.norm(beta - self.truth) / np.linalg.norm(self.truth)
        assert error < 1e-7, error
