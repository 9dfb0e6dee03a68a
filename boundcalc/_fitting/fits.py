"""A study's fitted variables. Only a study that has one imports the formula library."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from boundcalc._errors import InputError, suggestion
from boundcalc._input.frame import FrameSource
from boundcalc._input.section import as_table
from boundcalc._specification.specification import Specification, read_specification

if TYPE_CHECKING:
    from boundcalc._fitting.fit import Fit


class Fits:
    """A fit is taken over from `earlier` where its declaration has not changed."""

    def __init__(
        self,
        tables: Mapping[str, Any],
        source: FrameSource | None,
        folder: Path,
        earlier: Fits | None,
    ) -> None:
        self._tables, self._source = dict(tables), source
        self._fits: dict[str, tuple[Any, Fit]] = {}
        for phase in ("phase1", "phase2"):
            for name, value in tables[phase].items() if isinstance(tables.get(phase), dict) else ():
                if not isinstance(value, dict) or "fit" not in value:
                    continue
                from boundcalc._fitting.fit import fit_variable

                known = earlier._fits.get(name) if earlier else None
                # A fitted icc reads the PSUs that the design names.
                inputs = value | ({"design": _labels(tables)} if "icc" in value else {})
                if known is None or not _same(known[0], inputs):
                    known = inputs, fit_variable(phase, name, tables, source, folder)
                self._fits[name] = known
                self._tables[phase] = self._tables[phase] | {name: known[1]._declaration}
                self._add_parameters(known[1])

    def _add_parameters(self, fit: Fit) -> None:
        declared = as_table(self._tables.get("parameters"), "[parameters]")
        for name in fit._parameters.keys() & declared.keys():
            raise InputError(f"[parameters] {name}: the fit of {fit.variable} needs this name.")
        if fit._parameters:
            self._tables["parameters"] = {**declared, **fit._parameters}

    def specification(self) -> Specification:
        """The study, with each fitted variable declared by its fitted expressions."""
        spec = read_specification(self._tables, self._source)
        for _, fit in self._fits.values():
            fit._annotate(spec)
        return spec

    @property
    def paths(self) -> list[Path]:
        return [fit._path for _, fit in self._fits.values() if fit._path]

    def named(self, variable: str | None) -> Fit:
        if not self._fits:
            raise InputError('No variable is fitted. Declare one as Y = { fit = "y ~ x" }.')
        if variable is None and len(self._fits) == 1:
            (variable,) = self._fits
        if variable not in self._fits:
            hint = suggestion(variable or "", self._fits)
            raise InputError(f"variable: name one that is fitted. {hint}")
        return self._fits[variable][1]


def _labels(tables: Mapping[str, Any]) -> str:
    design = as_table(tables.get("design"), "[design]")
    return repr([design.get("psu"), design.get("strata")])


def _same(a: Any, b: Any) -> bool:
    """A DataFrame is the same only as itself."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return a is b or (isinstance(a, str | list | float) and type(a) is type(b) and a == b)
