"""The exceptions and warnings that callers can catch.

A message names a keyword in backticks, as Python spells it: `max_iter`, `transpose_v=True`, `method='pcg'`.
The command line shows each of those as its option.
"""


class InputError(ValueError):
    """Bad input or usage. The message names the source, the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A solve ended with the status ``not_converged``."""


class InputWarning(UserWarning):
    """The input was accepted, but may not mean what the user thinks. The message says what was done."""


class DamagedChunkError(InputError):
    """A chunk of a store is missing, cut short or altered."""

    def __init__(self, source: str, chunk: str, cause: str) -> None:
        super().__init__(source, chunk, cause)

    def __str__(self) -> str:
        source, chunk, cause = self.args
        return f"{source} is damaged: chunk {chunk} {cause}. Restore it from a copy, or write it again."
