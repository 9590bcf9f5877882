"""Command-line flags, made from the workflow's options."""

import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..workflow.options import Form, Option, Value

RecordingFiles = Annotated[list[Path], typer.Argument(help="A movie's files or folder; or traces.")]
Out = Annotated[
    Path, typer.Option(help="The result: .zarr, .csv, .tif, .nwb, .png, .svg, .pdf, .gif or .mp4.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a dask scheduler.")]

Command = Callable[..., None]

# Typer converts these itself. Any other flag arrives as text, which its option parses.
_TYPER_TYPES: dict[Form, Any] = {
    Form.SWITCH: bool,
    Form.WHOLE: int,
    Form.NUMBER: float,
    Form.WHOLE_PAIR: tuple[int, int],
    Form.NUMBER_PAIR: tuple[float, float],
}


def with_flags(options: Iterable[Option]) -> Callable[[Command], Command]:
    """Give a command a flag for each option. Its ``**flags`` get them, as None if not given."""

    def add_flags(command: Command) -> Command:
        *own, _flags = inspect.signature(command).parameters.values()
        parameters = [*own, *map(_parameter, options)]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return add_flags


def values_of(flags: dict[str, Value], options: Iterable[Option]) -> dict[str, Value]:
    """The values of the flags that were given."""
    values = {}
    for option in options:
        value = flags.get(option.name)
        if isinstance(value, str):
            value = option.parse(value, called=option.flag)
        if value is not None:
            values[option.name] = value
    return values


def _parameter(option: Option) -> inspect.Parameter:
    kind = str if option.choices else _TYPER_TYPES.get(option.form, str)
    spelling = option.flag
    if kind is bool:
        spelling += f"/--no-{option.flag.removeprefix('--')}"
    flag = typer.Option(spelling, help=_help(option), metavar=_placeholder(option))
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, flag],
    )


def _placeholder(option: Option) -> str | None:
    """What stands for the value in the help, where typer's name of the type would mislead."""
    if Form.PATH in option.form:
        return "FILE"
    if Form.NUMBER in option.form:
        return "NUMBER"
    return None


def _help(option: Option) -> str:
    sentences = [option.help]
    if unmentioned := [str(name) for name in option.choices if str(name) not in option.help]:
        sentences.append(f"Choices include: {', '.join(unmentioned)}.")
    if option.default is not None and option.default is not False:
        sentences.append(f"Default: {option.text(option.default)}.")
    return " ".join(sentences)
