"""Sending small problems along the routes of large ones. fkaczmarz/runtime/routes.py lists them."""

import os
from contextlib import AbstractContextManager
from typing import Any, get_args
from unittest.mock import patch

from fkaczmarz.runtime.routes import VARIABLE, Route


def taking(*routes: str) -> AbstractContextManager[Any]:
    """Within this block, and in the processes that it starts, every command takes ``routes``. "plain" is none."""
    assert set(",".join(routes).split(",")) <= {"plain", *get_args(Route)}, routes
    return patch.dict(os.environ, {VARIABLE: ",".join(routes)})
