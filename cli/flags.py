"""Flags, made from the options that the library declares."""

import functools
import inspect
import types
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, TypeAlias

import typer

from voxkit.cli.spelling import as_flag, as_text
from voxkit.core.options import Declaration, declarations

Keywords: TypeAlias = dict[str, Any]


def _text_type(declaration: Declaration) -> Any:
    """What typer should make of the text."""
    kinds = set(map(type, declaration.choices)) or set(declaration.types)
    sequences = any(typing.get_origin(kind) in (Literal, Sequence) for kind in kinds) and float not in kinds
    if declaration.option.parse or sequences or str in kinds:
        return str
    return next((kind for kind in (bool, float, int) if kind in kinds), str)


def _parameter(declaration: Declaration) -> inspect.Parameter:
    """The flag for a key of a scene has no default of its own, so that one which is left out changes nothing."""
    name, _, default, option, overrides = declaration
    kind, text = _text_type(declaration), option.help.replace("`", "")
    if declaration.choices and option.metavar == "":
        text += f" One of {', '.join(map(str, declaration.choices))}."
    text += " Repeat the flag for several." * option.repeats
    if shown := option.unset or (overrides and kind is not bool and default is not None and as_text(default)):
        text += f"  [default: {shown}]"
    flags = [as_flag(name)] if kind is bool and not overrides else []  # otherwise typer adds --no-NAME
    metavar = None if kind is bool else option.metavar or ("N" if kind is int else "NAME")
    annotated: Any = Annotated  # subscripted with values, which mypy takes for types
    value = types.GenericAlias(list, kind) if option.repeats else kind
    annotation = annotated[value | None, typer.Option(*flags, metavar=metavar, help=text)]
    default = None if overrides else as_text(default) if kind is str and default is not None else default
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _parsed(declaration: Declaration, given: Any) -> Any:
    parse = declaration.option.parse or (lambda value: value)
    return [parse(value) for value in given] if declaration.option.repeats else parse(given)


def with_flags(**groups: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each option of these functions or `TypedDict`s.

    The command's parameter with a group's name receives the options that have a value, as keywords. A name that
    two groups have belongs to the first.
    """
    options: dict[str, list[Declaration]] = {}
    for name, owner in groups.items():
        taken = {own.name for earlier in options.values() for own in earlier}
        options[name] = [own for own in declarations(owner).values() if own.name not in taken]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        parameters = []
        for name, parameter in inspect.signature(command).parameters.items():
            if name in groups:
                parameters += [_parameter(own) for own in options[name]]
            else:
                parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            for name, group in options.items():
                given = [(own, arguments.pop(own.name)) for own in group]
                arguments[name] = {own.name: _parsed(own, value) for own, value in given if value not in (None, [])}
            command(**arguments)

        vars(wrapper)["__signature__"] = inspect.Signature(parameters)
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate
