"""Refusing, before any work is done, the files that could not or must not be written."""

import os
from pathlib import Path

from fkaczmarz.api.history import check_plot
from fkaczmarz.errors import InputError
from fkaczmarz.io.write.atomic import require_apart, require_same_format, require_writable
from fkaczmarz.options.declaration import Options

_CSV_SUFFIXES = (".csv", ".txt", ".log", ".out", ".dat", "")


def check_other_outputs(options: Options, taken: list[Path]) -> None:
    """Check each output but ``out``, which is its command's to check. None may touch ``taken``, or another."""
    for name, option in options.declared.items():
        if option.role != "output" or name == "out" or (path := getattr(options, name)) is None:
            continue
        require_apart(path, taken)
        if os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        require_writable(path)
        taken = [*taken, Path(path)]
        if option.metavar == "FILE.png":
            check_plot(path)
        elif option.metavar == "FILE.csv":
            if Path(path).suffix.lower() not in _CSV_SUFFIXES:
                raise InputError(
                    f"`{name}` writes CSV, which {path} would not be read as. End its name in .csv."
                )
            require_same_format(path)
