"""Recognising URLs, and showing them without their secrets."""

import re

from fkaczmarz.errors import without_secrets

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def redact(url: str) -> str:
    """Drop the user, password, query and fragment, any of which can hold a credential."""
    return re.split(r"[?#]", without_secrets(url))[0] if is_url(url) else url
