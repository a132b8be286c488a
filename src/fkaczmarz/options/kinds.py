"""The kinds of option. Each function returns an ``Option``, typed as Any so that it can stand for a default."""

import math
import numbers
from collections.abc import Callable, Collection
from inspect import Parameter
from typing import Any, Literal, NamedTuple

from fkaczmarz.errors import InputError


class Rule(NamedTuple):
    """A test of a value, and what a refusal says is wanted."""

    wanted: str
    holds: Callable[[Any], object]
    lead: str = ", but it must be"

    def require(self, title: str, value: Any) -> None:
        if not self.holds(value):
            raise InputError(f"{title} is {value!r}{self.lead} {self.wanted}.")


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


POSITIVE = Rule("finite and above 0", lambda x: _is_real(x) and 0 < x < math.inf)
NOT_NEGATIVE = Rule("finite and at least 0", lambda x: _is_real(x) and 0 <= x < math.inf)
TOLERANCE = Rule("between 0 and 1", lambda x: _is_real(x) and 0 < x < 1)
SHARE = Rule("at least 0 and below 1", lambda x: _is_real(x) and 0 <= x < 1)
_BOOLEAN = Rule("True or False", lambda x: not hasattr(x, "__len__") and x in (True, False))


class Option(NamedTuple):
    """All that is known of an option besides its name and its annotation."""

    #: For both ``--help`` and the docstring. It names other options in backticks, as messages do.
    help: str
    #: What the docstring says that it takes.
    takes: str
    #: ``...`` marks one that is needed, but may be passed in another's position.
    default: Any = Parameter.empty
    kw_only: bool = True
    #: What stands for its value in ``--help``.
    metavar: str | None = None
    #: Further sentences, which hold only for Python.
    in_python: str = ""
    rule: Rule | None = None
    #: None passes the rule. It always does if it is the default.
    may_be_none: bool = False
    #: What the command line makes of its text. A value that must be a bool or an int is converted in Python too.
    type: type = str
    choices: tuple[str, ...] = ()
    #: A source is read as a matrix, and a stored input is a model or a factor store.
    role: Literal["setting", "source", "stored", "output", "python only"] = "setting"
    #: The command line takes it several times, and passes a tuple.
    repeated: bool = False
    #: That of the class that declares it.
    heading: str | None = None

    @property
    def required(self) -> bool:
        return self.default is Parameter.empty or self.default is ...

    def checked(self, name: str, value: Any) -> Any:
        if self.rule is None or (value is None and (self.default is None or self.may_be_none)):
            return value
        self.rule.require(f"`{name}`", value)
        return self.type(value) if self.type in (bool, int) else value

    def parameter(self, name: str) -> Parameter:
        kind = Parameter.KEYWORD_ONLY if self.kw_only else Parameter.POSITIONAL_OR_KEYWORD
        return Parameter(name, kind, default=self.default)


def option(help: str, takes: str, **details: Any) -> Any:
    """An option of any kind, which is required unless it has a ``default``. ``details`` are fields of ``Option``."""
    return Option(help, takes, **details)


def source(help: str, takes: str = "source", **details: Any) -> Any:
    return option(help, takes, metavar="SOURCE", role="source", **details)


def output(help: str, metavar: str, **details: Any) -> Any:
    """A file to write. The ``metavar`` FILE.csv or FILE.png has it checked as a table or as a picture."""
    return option(help, "path", metavar=metavar, role="output", **details)


def flag(help: str, **details: Any) -> Any:
    return option(help, "bool", type=bool, rule=_BOOLEAN, **details)


def number(help: str, rule: Rule, **details: Any) -> Any:
    return option(help, "float", type=float, rule=rule, **details)


def whole(help: str, *, least: int, **details: Any) -> Any:
    rule = Rule(
        f"a whole number, at least {least}", lambda x: _is_real(x) and least <= x < math.inf and x % 1 == 0
    )
    return option(help, "int", type=int, rule=rule, **details)


def choice(help: str, among: Collection[str], **details: Any) -> Any:
    listed = " or ".join(name if name.isalnum() else repr(name) for name in among)
    rule = Rule(listed, lambda x: isinstance(x, str) and x in among, ". Choose")
    takes = "{" + ", ".join(f'"{name}"' for name in among) + "}"
    return option(help, takes, choices=tuple(among), rule=rule, **details)
