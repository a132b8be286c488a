"""Folders whose files are not simply their rows: Delta, Iceberg and Hudi tables, and a job's unfinished output.

Such a table keeps the files of its earlier versions, and only its log says which are current. Its own folder is
refused. Files that are picked from inside it are read only if the log shows that none of their rows was deleted.
"""

import glob
import json
import os
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from fkaczmarz.errors import InputError

#: For each format, how Python gets the current rows as an Arrow table.
_EXPORTS = {
    "a Delta": "deltalake.DeltaTable(PATH).to_pyarrow_table()",
    "an Iceberg": "pyiceberg's table.scan().to_arrow()",
    "a Hudi": "a snapshot query",
}


def require_current(source: str, paths: list[str]) -> None:
    """Refuse ``source`` if it is the folder of a versioned table, or if its files ``paths`` may hold old rows."""
    if os.path.isdir(source):
        _refuse_unfinished(Path(source))
        if kind := _kind(Path(source)):
            raise _refusal(f"{source} is {kind} table", kind)
    files = {Path(os.path.abspath(path)) for path in paths}
    folders = {file.parent for file in files}
    for root in sorted({above for folder in folders for above in (folder, *folder.parents)}):
        if not (kind := _kind(root)) and not _holds(root / "_temporary"):
            continue
        below = {file.relative_to(root) for file in files if root in file.parents}
        # A job's output is what lies in the folder itself or in its partitions.
        if any(all("=" in step for step in file.parts[:-1]) for file in below):
            _refuse_unfinished(root)
        if kind == "an Iceberg":
            stale = any(file.parts[0] == "data" for file in below) and not _iceberg_is_all_current(root)
        else:
            stale = bool(kind) and not (kind == "a Delta" and below <= _current_in_delta(root))
        if kind and stale:
            raise _refusal(f"{source} is inside {kind} table, {root}", kind)


def _refusal(fault: str, kind: str) -> InputError:
    return InputError(
        f"{fault}, whose folder also keeps rows that were deleted or replaced. Export the current rows as plain "
        f"Parquet, as with {_EXPORTS[kind]}."
    )


def _refuse_unfinished(folder: Path) -> None:
    if _holds(folder / "_temporary"):
        raise InputError(
            f"{folder} is still being written, or its job failed: it holds _temporary. Let the job finish, or run "
            "it again."
        )


def _holds(folder: Path) -> bool:
    return os.path.isdir(folder) and bool(os.listdir(folder))


def _kind(folder: Path) -> str:
    if _holds(folder / "_delta_log"):
        return "a Delta"
    if _holds(folder / ".hoodie"):
        return "a Hudi"
    return "an Iceberg" if _iceberg_versions(folder) else ""


def _iceberg_versions(root: Path) -> list[str]:
    return glob.glob(os.path.join(glob.escape(str(root)), "metadata", "*.metadata.json*"))


def _current_in_delta(root: Path) -> set[Path]:
    """The files whose rows are all current, by the commits in JSON. Older ones that were compacted are unknown."""
    current: set[Path] = set()
    try:
        for commit in sorted((root / "_delta_log").glob("[0-9]" * 20 + ".json")):
            with open(commit, "rb") as lines:
                for action in map(json.loads, filter(bytes.strip, lines)):
                    if change := action.get("add") or action.get("remove"):
                        whole = "add" in action and not change.get("deletionVector")
                        (current.add if whole else current.discard)(Path(unquote(change["path"])))
    except (ValueError, KeyError, TypeError, AttributeError):
        return set()
    return current


def _iceberg_is_all_current(root: Path) -> bool:
    """Whether the newest snapshot counts as many data files as there are, and no file of deletions."""
    with suppress(ValueError, KeyError, TypeError, StopIteration):
        newest = max(
            _iceberg_versions(root),
            key=lambda path: int(Path(path).name.lstrip("v").replace("-", ".").split(".")[0]),
        )
        table = json.loads(Path(newest).read_bytes())
        summary = next(
            each["summary"]
            for each in table["snapshots"]
            if each["snapshot-id"] == table["current-snapshot-id"]
        )
        count = sum(
            not name.startswith((".", "_")) for _, _, names in os.walk(root / "data") for name in names
        )
        return int(summary["total-data-files"]) == count and not int(summary["total-delete-files"])
    return False
