"""The bounds, the optimal design and a Monte Carlo check, side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.summary import bounds_blocks, study_blocks, table_of
from boundcalc._errors import BoundcalcError, InputError
from boundcalc._input.section import as_whole
from boundcalc._output.document import Block, Bullets, Heading, Paragraph
from boundcalc._output.result import FrozenMapping, Result

if TYPE_CHECKING:
    from boundcalc._planning.optimum import Optimum
    from boundcalc._planning.plan import Plan
    from boundcalc._sampler.simulation.result import Simulation
    from boundcalc._study import Study

T = TypeVar("T")
HEADINGS = {
    "bounds": "The bounds",
    "optimum": "The optimal design",
    "plan": "The least sample",
    "simulation": "Monte Carlo check",
}


@dataclass(frozen=True, repr=False, eq=False)
class Overview(Result):
    """A part that does not apply is None, and `skipped` holds the cause under its name.

    If the study declares no sampling rate, `bounds` are those of the design that was found.
    """

    bounds: Bounds | None
    optimum: Optimum | None
    plan: Plan | None
    simulation: Simulation | None
    skipped: Mapping[str, str]
    _study: Study

    @property
    def notes(self) -> tuple[str, ...]:
        parts = (self.bounds, self.optimum, self.plan, self.simulation)
        return tuple(dict.fromkeys(note for part in parts if part for note in part.notes))

    def _sections(self) -> dict[str, list[Block]]:
        """By heading, in the order of reading."""
        found: dict[str, list[Block]] = {}
        if self.bounds:
            found["bounds"] = bounds_blocks(self.bounds)[:-1]
            if self._study._spec.design.pi is None:
                words = "No sampling rate is declared, so these are for the design found below."
                found["bounds"].insert(0, Paragraph(words))
        if self.optimum:
            found["optimum"] = _optimum_blocks(self.optimum)
        if self.plan:
            found["plan"] = self.plan._sample_blocks()
        if check := self.simulation:
            runs = f"{check.reps:,} populations of {check.size:,} units, seed {check.seed}."
            found["simulation"] = [Paragraph(f"{check.verdict} {runs}")]
        found |= {part: [Paragraph(f"Left out. {why}")] for part, why in self.skipped.items()}
        return {heading: found[part] for part, heading in HEADINGS.items() if part in found}

    def _blocks(self) -> list[Block]:
        blocks = study_blocks(self._study._spec, self._study._spec.design)
        for heading, section in self._sections().items():
            blocks += section if heading == HEADINGS["bounds"] else [Heading(heading), *section]
        return [*blocks, Bullets(self.notes)]

    def to_dict(self) -> dict[str, Any]:
        main = self.bounds or self.plan
        assert main
        common = Bounds.to_dict(main) if isinstance(main, Bounds) else main.to_dict()
        parts = {"optimum": self.optimum, "plan": self.plan, "simulation": self.simulation}
        found = {name: part and part.to_dict() for name, part in parts.items()}
        return common | found | {"skipped": dict(self.skipped), "notes": list(self.notes)}


def _optimum_blocks(optimum: Optimum) -> list[Block]:
    from boundcalc._planning.optimum import design_blocks

    blocks = design_blocks(optimum.formula, optimum.strata)
    other = optimum.declared or optimum.equal
    if other is None:
        return blocks
    words = f"At a sampling fraction of {optimum.fraction:.4g}, against"
    words += " the declared design" if optimum.declared else " equal probabilities"
    if abs(other.fraction / optimum.fraction - 1) > 1e-4:
        words += f" at {other.fraction:.4g}"
    columns: dict[str, Any] = {"target": optimum.targets}
    for centre in ("sp", "fp"):
        saved = getattr(other, f"saved_{centre}").tolist()
        columns[f"variance saved ({centre})"] = [f"{share:z.1%}" for share in saved]
    if optimum.size:
        columns |= {"least SE (sp)": optimum.se_sp, "least SE (fp)": optimum.se_fp}
    else:
        columns |= {"Σ_sp": optimum.sigma_sp.diagonal(), "Σ_fp": optimum.sigma_fp.diagonal()}
    return [*blocks, Paragraph(f"{words}:"), table_of(columns, 5)]


def overview(study: Study, reps: int, seed: int, progress: bool) -> Overview:
    reps, seed = as_whole(reps, "reps", 0), as_whole(seed, "seed", 0)
    declared, asked = study._spec.design.pi is not None, study._spec.tables
    skipped: dict[str, str] = {}

    def attempt(part: str, compute: Callable[[], T], strict: bool) -> T | None:
        """A mistake in a table that the user wrote is an error, and no reason to skip."""
        try:
            return compute()
        except BoundcalcError as error:
            if strict and isinstance(error, InputError):
                raise
            skipped[part] = str(error)
            return None

    bounds = study.bounds() if declared else None
    plan = optimum = simulation = None
    if asked.get("plan"):
        plan = attempt("plan", study.plan, True) if declared else study.plan()
    if declared:
        optimum = attempt("optimum", study.optimize, bool(asked.get("optimize")) and not plan)
    elif not plan:
        optimum = study.optimize()
    if chosen := None if declared else optimum or plan:
        bounds = optimum or (plan.bounds if plan else None)
    if not bounds:
        skipped["bounds"] = skipped["simulation"] = "They need a size, or a sampling rate."
    elif chosen and not chosen.design:
        skipped["simulation"] = "The design that was found has no formula to sample by."
    elif reps:

        def check() -> Simulation:
            size = bounds.size and int(bounds.size)
            sampled = study.replace(design=chosen.design, size=size) if chosen else study
            return sampled.simulate(reps=reps, seed=seed, estimators="oracle", progress=progress)

        simulation = attempt("simulation", check, False)
    return Overview(bounds, optimum, plan, simulation, FrozenMapping(skipped), study)
