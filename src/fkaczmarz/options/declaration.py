"""A class of options, and the public function that takes them as its arguments."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, fields
from types import NoneType
from typing import (
    Any,
    ClassVar,
    NamedTuple,
    ParamSpec,
    TypeVar,
    cast,
    dataclass_transform,
    get_args,
    get_type_hints,
)

from fkaczmarz.options.kinds import Option, choice, flag, number, option, output, source, whole

P = ParamSpec("P")
Declaration = TypeVar("Declaration", bound="Options")
Result = TypeVar("Result")


class Declared(NamedTuple):
    name: str
    option: Option
    #: ``inspect.Parameter.empty`` if there is none.
    default: Any
    positional: bool
    may_be_none: bool
    #: The ``heading`` of the class that declares it.
    heading: str | None


@dataclass_transform(
    kw_only_default=True, field_specifiers=(option, source, output, flag, number, whole, choice)
)
class Options:
    """A subclass is a dataclass whose fields are options. An instance holds the checked arguments of one call."""

    #: Where ``--help`` lists the options that the class itself declares. Without one, each goes by its role.
    heading: ClassVar[str | None] = None
    #: By name: the positional options, the class's own keywords, and then those that it inherits.
    declared: ClassVar[dict[str, Declared]] = {}

    def __init_subclass__(cls) -> None:
        found: dict[str, Declared] = {}
        entries = fields(dataclass(kw_only=True, eq=False, repr=False)(cast(Any, cls)))
        for entry in entries:
            if entry.name in inspect.get_annotations(cls):
                found[entry.name] = Declared(
                    entry.name,
                    entry.metadata["option"],
                    inspect.Parameter.empty if entry.default is MISSING else entry.default,
                    not entry.kw_only,
                    entry.default is None or NoneType in get_args(entry.type),
                    vars(cls).get("heading"),
                )
        for base in cls.__bases__:
            found |= {name: each for name, each in vars(base)["declared"].items() if name not in found}
        cls.declared = {entry.name: found[entry.name] for entry in entries if not entry.kw_only} | found

    def __post_init__(self) -> None:
        for name, declared in self.declared.items():
            value, rule = getattr(self, name), declared.option.rule
            if rule is None or value is declared.default or (value is None and declared.may_be_none):
                continue
            rule.require(f"`{name}`", value)
            if declared.option.type in (bool, int):
                setattr(self, name, declared.option.type(value))


def takes(
    declaration: Callable[P, Declaration],
) -> Callable[[Callable[[Declaration], Result]], Callable[P, Result]]:
    """Turn a function of one ``declaration`` into a public function with an argument for each of its options.

    Type checkers, ``help`` and ``inspect.signature`` all see those arguments, and the docstring gains their section.
    """
    declared = cast(type[Options], declaration).declared.values()

    def decorate(function: Callable[[Declaration], Result]) -> Callable[P, Result]:
        # Types that would load NumPy are declared as text, and the function's module has them.
        types = get_type_hints(declaration, localns=function.__globals__)
        signature = inspect.signature(function).replace(
            parameters=[_parameter(each, types[each.name]) for each in declared]
        )

        @functools.wraps(function)
        def public(*arguments: P.args, **keywords: P.kwargs) -> Result:
            try:
                signature.bind(*arguments, **keywords)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(declaration(*arguments, **keywords))

        vars(public)["__signature__"] = signature
        public.__annotations__ = {each.name: types[each.name] for each in declared}
        public.__annotations__["return"] = signature.return_annotation
        public.__doc__ = with_parameters(function.__doc__, declared)
        return public

    return decorate


def with_parameters(docstring: str | None, declared: Iterable[Declared]) -> str:
    """``docstring`` with a Parameters section in NumPy's style, ahead of its first section."""
    lines = ["Parameters", "----------"]
    for each in declared:
        if each.default is inspect.Parameter.empty or each.default is ...:
            default = ""
        else:
            default = ", optional" if each.default is None else f", default {each.default!r}"
        text = f"{each.option.help} {each.option.in_python}".replace("`", "``")
        lines.append(f"{each.name} : {each.option.takes}{default}")
        lines += textwrap.wrap(text, 100, initial_indent="    ", subsequent_indent="    ")
    summary, *sections = re.split(r"\n\n(?=.+\n---)", inspect.cleandoc(docstring or ""), maxsplit=1)
    return "\n\n".join([summary, "\n".join(lines), *sections])


def _parameter(declared: Declared, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD if declared.positional else inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(declared.name, kind, default=declared.default, annotation=annotation)
