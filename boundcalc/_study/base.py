"""Declaring a study, changing it, and its bounds."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from boundcalc._bounds.bases import read_basis
from boundcalc._bounds.result import Bounds, bounds_of
from boundcalc._bounds.solver import Solver
from boundcalc._bounds.summary import study_blocks
from boundcalc._errors import InputError
from boundcalc._fitting.fits import Fits
from boundcalc._input.formats import locate
from boundcalc._input.frame import open_frame
from boundcalc._input.section import Section, as_number, as_table
from boundcalc._input.study_file import read_study_file
from boundcalc._output.console import console_text
from boundcalc._output.render import render
from boundcalc._progress import progress
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._specification.specification import KEYS
from boundcalc._specification.tables import normalised, with_settings

Table = Mapping[Any, Any]


class StudyBase:
    """The methods of `Study` that declare it, change it and give its bounds."""

    _fits: Fits

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        /,
        *,
        target: Table | None = None,
        design: Table | None = None,
        phase1: Table | None = None,
        phase2: Table | None = None,
        parameters: Table | None = None,
        frame: Any = None,
        model: Table | None = None,
        notation: Table | None = None,
        size: int | None = None,
        title: str | None = None,
        optimize: Table | None = None,
        plan: Table | None = None,
        claims: Table | None = None,
        estimate: Table | None = None,
        rules: Table | None = None,
    ) -> None:
        tables = {key: value for key, value in locals().items() if key not in ("self", "path")}
        self._path: Path | None = None
        if path is None:
            self._read(tables, Path.cwd())
        elif not isinstance(path, str | os.PathLike):
            raise InputError("Study takes the path of a study file, or its tables by keyword.")
        elif any(value is not None for value in tables.values()):
            raise InputError("Study takes a path or tables. For both: Study(path).replace(…).")
        else:
            self._read_file(Path(path), None)

    @classmethod
    def load(cls, path: str | os.PathLike[str], settings: Table | None = None) -> Self:
        """The study in the TOML file at `path`, with `settings` applied as by `set`.

        Paths within the file are relative to its folder. Example:
        `Study.load("survey.toml", {"design.n": 500})`.
        """
        study = cls.__new__(cls)
        study._read_file(Path(path), settings)
        return study

    def _read_file(self, path: Path, settings: Table | None) -> None:
        tables = read_study_file(path)
        Section("", tables, KEYS)
        self._path = path.absolute()
        tables = with_settings(normalised(tables), as_table(settings, "settings"))
        self._read(tables, self._path.parent)

    def _read(self, tables: Mapping[str, Any], folder: Path, reuse_frame: bool = False) -> None:
        self._tables, self._folder = normalised(tables), folder
        with progress("Reading the study"):
            if not reuse_frame:
                frame = self._tables.get("frame")
                self._source = None if frame is None else open_frame(frame, folder)
            earlier = self._fits if reuse_frame else None
            self._fits = Fits(self._tables, self._source, folder, earlier)
            self._spec = self._fits.specification()

    def _stored_sample(self) -> Any:
        return as_table(self._tables.get("estimate"), "[estimate]").get("sample")

    def _inputs(self) -> list[Path]:
        """Every file that the study reads, which no output may replace."""
        stored = self._stored_sample()
        file = stored.get("file") if isinstance(stored, Mapping) else stored
        paths = [self._path, self._source.path if self._source else None, *self._fits.paths]
        if isinstance(file, str | os.PathLike):
            with suppress(OSError, ValueError):  # the sample may be still to come
                paths.append(locate(file, self._folder))
        return list(filter(None, paths))

    def replace(self, **tables: Any) -> Self:
        """A new study, with whole tables exchanged.

        Each keyword is one of those of `Study`, and None removes that table.

        >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
        ...               design={"kind": "srswor", "fraction": 0.1}, size=1000)
        >>> study.replace(design={"kind": "poisson", "pi": 0.5}).bounds().sigma_sp.round(6)
        array([[8.]])
        """
        Section("", tables, (*KEYS, "rules"))
        study = copy.copy(self)
        study._read(self._tables | tables, self._folder, reuse_frame="frame" not in tables)
        return study

    def set(self, settings: Table | None = None, /, **parameters: Any) -> Self:
        """A new study, with single values changed.

        A keyword names a parameter. `settings` takes the names that cannot be keywords: an entry of
        a parameter, such as "rho[1]", or a key of any table, such as "design.n".

        >>> study = Study(parameters={"sd": 1}, phase2={"Y": "Normal(0, sd)"},
        ...               target={"mu": "E[Y]"}, design={"kind": "poisson", "pi": 0.1})
        >>> study.set({"design.pi": 0.5}, sd=3).bounds().sigma_sp.round(6)
        array([[18.]])
        """
        tables = with_settings(self._tables, as_table(settings, "settings") | parameters)
        return self.replace(**{k: v for k, v in tables.items() if v is not self._tables.get(k)})

    def bounds(
        self, *, basis: str | Sequence[Any] | None = None, accuracy: float = ACCURACY
    ) -> Bounds:
        """The efficiency bounds Σ_F, Σ_sp and Σ_fp under the declared design, as `Bounds`.

        `basis` is the one in which d, the solution of the projection equation, is expanded:
        "polynomial:4", "spline:8" or a list of expressions. By default it grows until the bracket
        for Σ_sp closes. `accuracy` is the relative error that the integrals aim at; the result's
        `rel_error` is what they reached.

        >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
        ...               design={"kind": "srswor", "fraction": 0.1}, size=1000)
        >>> study.bounds().se_sp.round(6)  # the least standard error: 2/√100
        array([0.2])
        """
        if not 1e-12 <= as_number(accuracy, "accuracy") <= 0.1:
            raise InputError("accuracy: it must lie between 1e-12 and 0.1.")
        spec = self._spec
        pi, notes = spec.design.required_pi(), spec.notes
        solver = Solver(spec, pi, read_basis(basis, spec), float(accuracy))
        return bounds_of(spec, spec.design, solver.solve(), notes)

    def __repr__(self) -> str:
        return console_text(study_blocks(self._spec, self._spec.design))

    def _repr_html_(self) -> str:
        return render(study_blocks(self._spec, self._spec.design), "html")
