"""The exceptions and warnings that callers can catch.

A message names a keyword in backticks, as Python spells it: `max_iter`, `transpose_v=True`, `method='pcg'`.
The command line shows each of those as its option.
"""


class InputError(ValueError):
    """Bad input or usage. The message names the source, the cause and the remedy.

    Examples
    --------
    >>> import fkaczmarz as fk
    >>> try:
    ...     fk.fit([[0], [1], [2]], [1, 3])
    ... except fk.InputError as error:
    ...     print(str(error)[:33])
    y has 2 entries, but U has 3 rows
    """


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
    >>> import warnings, pandas as pd, fkaczmarz as fk
    >>> table = pd.DataFrame({"dose": [0.5, 1.5, 2.0, 4.0], "site": ["a", "b", "a", "b"]})
    >>> with warnings.catch_warnings(record=True, action="always", category=fk.InputWarning) as caught:
    ...     model = fk.fit(table, [1, 3, 4, 8])
    >>> model.names, str(caught[0].message)[:43]
    (['dose'], "U: the text in the column 'site' is skipped")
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
