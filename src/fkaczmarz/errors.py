"""The exceptions and warnings that callers can catch.

A message names a keyword in backticks, as Python spells it: `max_iter`, `transpose_v=True`, `method='pcg'`.
The command line shows each of those as its option. A command or a source that a message suggests goes through
``shlex.quote``. Everything else goes in as it is: errors and warnings make their text safe to show.
"""

import re

#: The part of a URL after its scheme. ``pathlib`` leaves one of the two slashes.
_AFTER_SCHEME = re.compile(
    r"""
    (?P<slashes> (?<=[a-z0-9]):// | (?:(?<=http)|(?<=https)|(?<=s3)|(?<=ftp)):/ )
    (?: [^\s/?\#:\[]* : (?! [\s:] | \d+ (?:[/?\#\s] | [.,:;)'"]+(?:\s|$) | :: | $) )  # What is no port is a password,
        [^@]* @ (?:[^\s?]*@)?                                                    # which may hold any delimiter.
      | [^\s/?\#]* @
    )?
    (?P<place> [^\s?\#]* )
    (?: (?:\?|\#(?=\S*=)) \S+? (?= [.,:;)'"]* (?:\s|$) ) )?  # A query, short of the sentence's punctuation.
    """,
    re.IGNORECASE | re.VERBOSE,
)


def without_secrets(text: str) -> str:
    """``text`` without the user, password and query of any URL in it."""
    return _AFTER_SCHEME.sub(r"\g<slashes>\g<place>", text)


def safe_to_show(text: str) -> str:
    """``text`` without secrets, and with escapes for whatever a terminal would act on."""
    # Sentences on lines of their own are run together.
    text = without_secrets(text).replace(".\n", ". ")
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class InputError(ValueError):
    """Bad input or usage. The message names the source, the cause and the remedy.

    It holds no URL's password or query, and control characters are written as escapes.

    Examples
    --------
    >>> import fkaczmarz as fk
    >>> try:
    ...     fk.fit([[0], [1], [2]], [1, 3])
    ... except fk.InputError as error:
    ...     print(str(error)[:33])
    y has 2 entries, but U has 3 rows
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(safe_to_show(each) if isinstance(each, str) else each for each in args))


class ConvergenceWarning(UserWarning):
    """A solve, a fit or a factorization ended with the status ``not_converged``.

    Examples
    --------
    >>> import warnings, fkaczmarz as fk
    >>> with warnings.catch_warnings(record=True, action="always", category=fk.ConvergenceWarning) as caught:
    ...     solution = fk.solve([[1, 0], [1, 2], [3, 1]], [1, 3, 4], method="rk-rk", max_iter=1)
    >>> solution.status, caught[0].category.__name__
    ('not_converged', 'ConvergenceWarning')
    """


class InputWarning(UserWarning):
    """The input was accepted, but may not mean what the user thinks. The message says what was done.

    Examples
    --------
    >>> import tempfile, warnings, fkaczmarz as fk
    >>> with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True, action="always") as caught:
    ...     report = fk.factor([[1.0, 2], [2, 4], [4, 8]], 2, out=f"{folder}/factors.zarr")
    >>> report["k"], caught[0].category.__name__
    (1, 'InputWarning')
    """


class TextError(InputError):
    """A source holds words or categories where numbers are needed."""


class DamagedChunkError(InputError):
    """A chunk of a store is missing, cut short or altered."""

    def __init__(self, source: str, chunk: str, cause: str) -> None:
        super().__init__(source, chunk, cause)

    def __str__(self) -> str:
        source, chunk, cause = self.args
        return f"{source} is damaged: chunk {chunk} {cause}. Restore it from a copy, or write it again."
