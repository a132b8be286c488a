"""Reading the stores that ``fk factor`` writes, with their checksums and labels. docs/factoring.md has the format."""

import json
import os
from contextlib import suppress
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.formats.anndata import text
from fkaczmarz.storage.container import Container
from fkaczmarz.storage.packed import manifest_digest

#: The attribute of the root that holds the manifest, as JSON text.
MANIFEST_KEY = "fkaczmarz_factors"
FORMAT_VERSION = 1


def read_manifest(container: Container) -> dict[str, Any] | None:
    """The manifest of a factor store, or None for any other container. A damaged or a newer one is refused."""
    found = _root_attributes(container).get(MANIFEST_KEY)
    if found is None:
        return None
    try:
        manifest = json.loads(text(found))
        version = int(manifest["format_version"])
    except (ValueError, TypeError, KeyError):
        manifest, version = {}, 0
    if version > FORMAT_VERSION:
        raise InputError(
            f"{container.path} has format version {version}, and this fkaczmarz reads up to {FORMAT_VERSION}. "
            "Upgrade fkaczmarz."
        )
    if manifest.get("digest") != manifest_digest(manifest):
        raise InputError(f"{container.path} is damaged: its manifest is not valid. Factor X again.")
    return dict(manifest)


def _root_attributes(container: Container) -> Any:
    if container.format == "hdf5" or (container.format == "zarr" and os.path.isdir(container.path)):
        return container.attributes(".")
    # A web server may serve an array and not its group.
    with suppress(InputError):
        return container.node("").attrs
    return {}
