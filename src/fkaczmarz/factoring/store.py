"""The sources that a factor store stands for."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from fkaczmarz.arrays import MB
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.factor_store import read_manifest
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_container, split_source


@dataclass(frozen=True)
class FactorSources:
    """X ≈ x_mean + U V diag(x_scale), each as ``PATH::NAME``. The last two are None where they do not apply."""

    u: str
    v: str
    x_mean: str | None
    x_scale: str | None


def factor_sources(factors: Any) -> FactorSources:
    """The arrays of a factor store, given by its path or by the report that ``factor`` returned."""
    path = factors.get("out") if isinstance(factors, Mapping) else factors
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"`factors` is of type {type(factors).__name__}, but the path of what fk factor wrote is needed, or "
            "the report that it returned. Pass other factors as `u` and `v`."
        )
    path, name = split_source(os.fsdecode(path))
    if name:
        raise InputError(f"`factors` takes a whole store. Leave out '::{name}'.")
    with closing(open_container(path, Workspace(32 * MB))) as container:
        manifest = read_manifest(container)
    if manifest is None:
        raise InputError(
            f"{path} was not written by fk factor, or its attributes were lost. Pass its arrays as `u` and `v`."
        )
    mean, scale = (f"{path}::{name}" if name in manifest["arrays"] else None for name in ("mean", "scale"))
    return FactorSources(f"{path}::u", f"{path}::v", mean, scale)
