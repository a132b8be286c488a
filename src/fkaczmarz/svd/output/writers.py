"""Where a factor store may be written."""

import json
from contextlib import AbstractContextManager

from fkaczmarz.formats.factors import FORMAT_VERSION, MANIFEST_KEY
from fkaczmarz.formats.outputs.destination import open_group
from fkaczmarz.formats.outputs.group import GroupWriter
from fkaczmarz.formats.outputs.kinds import Existing, OutputKind


def group_writer(destination: str) -> AbstractContextManager[GroupWriter]:
    return open_group(destination, OutputKind("a factor store that this fkaczmarz can read", _own_members))


def _own_members(found: Existing) -> list[str] | None:
    manifest = json.loads(found.attributes[MANIFEST_KEY])
    if manifest["format_version"] > FORMAT_VERSION:
        return None
    levels = [level["array"] for axis in manifest["labels"].values() for level in axis]
    return [*manifest["arrays"], *manifest["labels"], *levels]
