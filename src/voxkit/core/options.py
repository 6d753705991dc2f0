"""Declaring an option once. Its keyword, its flag, its key in a scene file and its documentation come from that.

An option is a parameter of a public function, or a key of a `TypedDict`, whose type is `Annotated` with an `Option`.
The command line reads these, so a module that declares one imports nothing heavy at its top.
"""

import contextlib
import dataclasses
import difflib
import functools
import inspect
import json
import re
import textwrap
import types
import typing
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, TypeVar, cast

from voxkit.core.checks import Check, flag, naming, refuse, require_choice
from voxkit.core.errors import UsageError

Public = TypeVar("Public", bound=Callable[..., Any])
_NEXT_SECTION = re.compile(r"\n\n(?=(?!Parameters)[A-Z][\w ]+\n-{3,}\n)|\Z")


@dataclasses.dataclass(frozen=True)
class Option:
    help: str
    check: Check | None = None  # a `Literal` type is checked without one
    metavar: str = ""  # what stands for the flag's value in `--help`
    default: Any = None  # of a `TypedDict`'s key; a parameter has its own
    unset: str = ""  # what None stands for, in words
    parse: Callable[[str], Any] | None = None  # from the flag's text, where the type does not say how
    repeats: bool = False  # the flag may be given several times, for a list


class Declaration(NamedTuple):
    name: str
    annotation: Any
    default: Any
    option: Option
    is_key: bool  # of a `TypedDict`, so that leaving it out is not the same as giving its default

    @property
    def types(self) -> tuple[Any, ...]:
        """The members of its union, but None."""
        union = typing.get_origin(self.annotation) in (typing.Union, types.UnionType)
        members = typing.get_args(self.annotation) if union else (self.annotation,)
        return tuple(member for member in members if member is not type(None))

    @property
    def choices(self) -> tuple[Any, ...]:
        literal = all(typing.get_origin(member) is Literal for member in self.types)
        return tuple(value for member in self.types for value in typing.get_args(member)) if literal else ()

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.option.check:
            return self.option.check(self.name, value)
        return require_choice(self.name, value, self.choices) if self.choices else value


def _declared(name: str, annotation: Any, default: Any) -> dict[str, Declaration]:
    if typing.get_origin(annotation) is not Annotated:
        return {}
    kind, option = typing.get_args(annotation)
    is_key = default is inspect.Parameter.empty
    return {name: Declaration(name, kind, option.default if is_key else default, option, is_key)}


@functools.cache
def declarations(owner: Any) -> dict[str, Declaration]:
    """The options of a function or a `TypedDict`, by name."""
    if typing.is_typeddict(owner):
        found = [(name, annotation, inspect.Parameter.empty) for name, annotation in owner.__annotations__.items()]
    else:
        parameters = inspect.signature(inspect.unwrap(owner)).parameters.values()
        found = [(parameter.name, parameter.annotation, parameter.default) for parameter in parameters]
        if keys := next((typing.get_args(p.annotation)[0] for p in parameters if p.kind is p.VAR_KEYWORD), None):
            found += [(name, annotation, inspect.Parameter.empty) for name, annotation in keys.__annotations__.items()]
    return {name: declaration for entry in found for name, declaration in _declared(*entry).items()}


def public(function: Public) -> Public:
    """Check the options of a function or a class at each call, and add them to its docstring's Parameters.

    The keys of an unpacked `TypedDict` become named keywords of the signature too. Their `Record` checks them.
    """
    if isinstance(function, type):
        checking = public(vars(function)["__init__"])
        function.__doc__, function.__init__ = _documented(function.__doc__, checking), checking  # type: ignore[misc]
        return cast(Public, function)
    own = {name: declaration for name, declaration in declarations(function).items() if not declaration.is_key}

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        checked = {name: own[name].checked(value) if name in own else value for name, value in keywords.items()}
        return function(*arguments, **checked)

    signature = inspect.signature(function)
    *named, last = signature.parameters.values()
    if last.kind is last.VAR_KEYWORD:
        keys = declarations(typing.get_args(last.annotation)[0]).values()
        named += [
            inspect.Parameter(k.name, last.KEYWORD_ONLY, default=k.default, annotation=k.annotation) for k in keys
        ]
        vars(wrapper)["__signature__"] = signature.replace(parameters=[*named, last])
    wrapper.__doc__ = _documented(function.__doc__, wrapper)
    return cast(Public, wrapper)


def _type_text(declaration: Declaration) -> str:
    def word(kind: Any) -> str:
        origin = typing.get_origin(kind) or kind
        if origin is Literal:
            return "{" + ", ".join(map(repr, typing.get_args(kind))) + "}"
        return {"PathLike": "path", "Sequence": "sequence", "Mapping": "mapping"}.get(origin.__name__, origin.__name__)

    return " or ".join(dict.fromkeys(map(word, declaration.types)))


def _documented(docstring: str | None, owner: Any) -> str | None:
    entries = ""
    for declaration in declarations(owner).values():
        name, _, default, option, _ = declaration
        text = option.help + f" Default: {option.unset}." * bool(option.unset)
        entries += (
            f"\n{name} : {_type_text(declaration)}, {'optional' if default is None else f'default {default!r}'}\n"
        )
        entries += textwrap.indent(text, "    ")
    return docstring and _NEXT_SECTION.sub(lambda gap: entries + gap[0], inspect.cleandoc(docstring), count=1)


class Record:
    """A frozen dataclass whose fields are the keys of the `TypedDict` `keys`. It checks them, and keeps them plain."""

    def __init_subclass__(cls, keys: Any) -> None:
        cls.__annotations__ = dict(keys.__annotations__)
        for name, declaration in declarations(keys).items():
            setattr(cls, name, declaration.default)
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls)
        cls.__doc__ = _documented(cls.__doc__, cls)

    def __post_init__(self) -> None:
        for name, declaration in declarations(cast(Any, type(self))).items():
            value = getattr(self, name)
            if declaration.types == (bool,) and value is not declaration.default:
                value = flag(name, value)
            object.__setattr__(self, name, declaration.checked(value))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._changes().items())})"

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    def _changes(self) -> dict[str, Any]:
        """The fields that are not at their defaults."""
        return {name: value for name, value in vars(self).items() if value != getattr(type(self), name)}


def known_keys(table: Any, where: str, names: Iterable[str]) -> dict[str, Any]:
    """The items of `table` that are not None. Each must have one of these `names`."""
    if not isinstance(table, dict):
        with naming(where.rstrip(".") or "the scene"):
            refuse("", table, "give a table of keys and values")
    known = list(names)
    for name in table:
        if name not in known:
            close = difflib.get_close_matches(str(name)[:40], known, 1)
            advice = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
            raise UsageError(f"{where}{json.dumps(str(name)[:40])[1:-1]} is unknown there; {advice}")
    return {name: value for name, value in table.items() if value is not None}


def parse_numbers(text: str, separators: str = ",") -> list[float] | str:
    """A flag's list of numbers. Other text stays text, for the check to take as a word or to refuse by name."""
    with contextlib.suppress(ValueError):
        return [float(part) for part in re.split(f"[{separators}]", text)]
    return text
