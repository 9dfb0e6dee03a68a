"""What every verb shares: the study argument, --set, and how a result is written out."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from boundcalc._errors import InputError
from boundcalc._progress import progress

if TYPE_CHECKING:
    from boundcalc._output.result import Result

_FORMATS = ("text", "markdown", "latex", "csv")


def study_verb(verb: Callable[..., Result]) -> Callable[..., None]:
    """Make `verb(study, **options)` a command's body that prints the result it returns."""

    @click.argument("path", metavar="STUDY")
    @click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        help="Change a parameter, or a key such as design.n. May be repeated.",
    )
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @click.option(
        "--format", "style", type=click.Choice(_FORMATS), default="text", show_default=True
    )
    @wraps(verb)
    def command(
        path: str, settings: tuple[str, ...], as_json: bool, style: str, **options: Any
    ) -> None:
        from boundcalc._study import Study

        with progress(f"boundcalc {click.get_current_context().info_name}"):
            result = verb(Study.load(path, dict(map(_setting, settings))), **options)
            text = _written(result, "json" if as_json else style)
        click.echo(text.rstrip("\n"))
        click.get_current_context().exit(result._exit_status)

    return command


def _setting(text: str) -> tuple[str, Any]:
    name, sign, value = text.partition("=")
    if not sign or not value.strip():
        raise InputError(f"--set {text}: write NAME=VALUE, as in --set rho=0.2.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return name, value.strip()


def _written(result: Result, style: str) -> str:
    match style:
        case "json":
            return json.dumps(result.to_dict(), indent=2)
        case "markdown":
            return result.to_markdown()
        case "latex":
            return result.to_latex(standalone=True)
        case "csv":
            return result.to_csv()
    return str(result)
