"""The families of a fit. Each is a module, with a class of the same name."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fkaczmarz.models.families.base import Family


def family_named(name: str) -> type["Family"]:
    """For one of ``options.commands.FAMILIES``."""
    found: type[Family] = getattr(import_module(f"{__name__}.{name}"), name.capitalize())
    return found
