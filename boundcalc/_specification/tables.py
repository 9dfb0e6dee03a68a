"""A study's tables as plain values: copied, given text keys, and changed one value at a time."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import as_table
from boundcalc._language.syntax import canonical, composed
from boundcalc._specification.specification import KEYS

_MAX_DEPTH = 8  # no key is nested so deep, and a table that holds itself must be stopped
_MOMENT_KEYS = {"mean", "variance", "sd", "family", "fit", "law", "icc"}


def normalised(tables: Mapping[str, Any]) -> dict[str, Any]:
    """A copy, so that a later change to the caller's dictionaries changes no study."""
    copies = {key: _copied(value, 0) for key, value in tables.items() if value is not None}
    for section in ("phase1", "phase2", "target"):
        if isinstance(copies.get(section), dict):
            copies[section] = _undotted(copies[section], section)
    return copies


def _copied(value: Any, depth: int) -> Any:
    if depth > _MAX_DEPTH:
        raise InputError(f"The study's tables are nested past the limit of {_MAX_DEPTH} levels.")
    if isinstance(value, Mapping) or type(value).__name__ == "Series":
        return {str(key): _copied(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return (
        [_copied(item, depth + 1) for item in value] if isinstance(value, list | tuple) else value
    )


def _is_declaration(table: dict[str, Any], section: str) -> bool:
    """Whether a table declares one variable by its keys, or a family of targets."""
    if section != "target":
        return bool(table.keys() & _MOMENT_KEYS)
    return "of" in table or ("by" in table and "[" not in str(table["by"])[1:])


def _undotted(table: dict[str, Any], section: str) -> dict[str, Any]:
    """TOML reads `avg.ed = …` as a table, where a study means a name with a dot."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not _is_declaration(value, section):
            inner = _undotted(value, section)
            flat |= {f"{key}.{name}": item for name, item in inner.items()}
        else:
            flat[key] = value
    return flat


def with_settings(tables: Mapping[str, Any], settings: Mapping[Any, Any]) -> dict[str, Any]:
    """A name is a parameter, an entry such as rho[2], size, or a path such as design.n."""
    changed = dict(tables)
    for name, value in settings.items():
        changed = _assigned(changed, _path(changed, str(name).strip()), value, str(name))
    return changed


def _path(tables: Mapping[str, Any], name: str) -> list[str]:
    parameters = {canonical(k): k for k in as_table(tables.get("parameters"), "[parameters]")}
    indexed = re.fullmatch(r"(.+?)\[(.*)\]", name)
    keys = [key.strip(" '\"") for key in indexed[2].split(",")] if indexed else []
    base = canonical(indexed[1] if indexed else name)
    if base in parameters:
        return ["parameters", parameters[base], *keys]
    if base in ("size", "title") or ("." in base and base.split(".")[0] in KEYS):
        return [*base.split("."), *keys]
    hint = suggestion(base, parameters)
    raise InputError(f"'{base}' is not a parameter. {hint} For another key, write as in design.n.")


def _assigned(holder: Any, path: list[str], value: Any, name: str) -> Any:
    if not path:
        return value
    key, *rest = path
    if isinstance(holder, list) and re.fullmatch(r"\d{1,9}", key) and 1 <= int(key) <= len(holder):
        at = int(key) - 1
        return [*holder[:at], _assigned(holder[at], rest, value, name), *holder[at + 1 :]]
    if isinstance(holder, Mapping):
        key = next(
            (spelling for spelling in holder if composed(str(spelling)) == composed(key)), key
        )
    if not isinstance(holder, Mapping | None) or ("[" in name and key not in (holder or {})):
        raise InputError(f"'{name}' cannot be set: there is no entry {key}.")
    return {**(holder or {}), key: _assigned((holder or {}).get(key), rest, value, name)}
