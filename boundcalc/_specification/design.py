"""The `[design]`: how phase 2 is selected, and the inclusion probability π(x) that it tends to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from boundcalc._errors import InputError
from boundcalc._language.graph import ONE, Node
from boundcalc._specification.population import Check

SIZE_KEYS = ("pi", "fraction", "n")
_UNEQUAL = (*SIZE_KEYS, "measure", "strata")
_CLUSTERED = (*SIZE_KEYS, "psus", "strata", "psu", "psu_size")
# The keys of each kind. Every kind takes `response` too.
KINDS = {
    "poisson": (*SIZE_KEYS, "measure"),
    "srswor": SIZE_KEYS,
    "stratified": (*SIZE_KEYS, "strata"),
    "cluster": _CLUSTERED,
    "pps": ("draws", "draw_rate", *_UNEQUAL),
    "rejective": _UNEQUAL,
    "systematic": (*_UNEQUAL, "order"),
    "cube": (*_UNEQUAL, "balance"),
    "pivotal": (*_UNEQUAL, "spread"),
    "two_stage": (*_CLUSTERED, "take", "first_stage", "order", "psu_pi", "unit_pi"),
}
# The keys that may name a column of the frame.
EXPRESSION_KEYS = (
    *("pi", "measure", "strata", "psu", "psu_pi", "unit_pi"),
    *("response", "order", "balance", "spread"),
)
# The keys that stay when `optimize` or `plan` chooses the sampling rate.
STRUCTURE_KEYS = (
    *("kind", "strata", "psu", "psu_size", "take", "first_stage"),
    *("response", "order", "balance", "spread"),
)


@dataclass(frozen=True, eq=False)
class CutVariable:
    """A variable that is to be cut into `classes` strata. `place` is its entry in `strata`."""

    node: Node
    classes: int
    place: int


@dataclass(frozen=True, eq=False)
class Design:
    """A sampling design. Its nodes are functions of a unit's phase-1 variables.

    `pi` is the probability of selection, or None where only the kind and its structure are
    declared. `response` is the probability that a selected unit responds.
    """

    kind: str
    pi: Node | None = None
    strata: tuple[Node, ...] = ()
    cuts: tuple[CutVariable, ...] = ()  # further strata, whose boundaries are still to be chosen
    psu: Node | None = None  # labels, which may repeat across strata
    psu_size: tuple[int, int] | None = None  # equal ends mean near-equal PSUs
    take: int | None = None
    first_stage: str = "poisson"
    psus: bool = False  # whether the rate was given as a number of PSUs
    psu_pi: Node | None = None  # a two-stage design that is not self-weighted
    unit_pi: Node | None = None
    measure: Node | None = None
    draw_rate: Node | None = None
    response: Node = ONE
    order: tuple[Node, ...] = ()  # the sort keys of systematic sampling
    balance: tuple[Node, ...] = ()  # the cube method's balancing variables, besides π
    spread: tuple[Node, ...] = ()  # the coordinates of the local pivotal method
    checks: tuple[Check, ...] = ()
    written: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_declared(self) -> bool:
        """False for a study with no `[design]`, where every unit is seen."""
        return bool(self.written)

    @property
    def is_clustered(self) -> bool:
        return self.kind in ("cluster", "two_stage")

    @property
    def constant_in_strata(self) -> bool:
        return self.kind in ("srswor", "stratified") or (self.is_clustered and not self.psu_pi)

    @property
    def observed_pi(self) -> Node:
        """π × response: the probability that a unit's phase-2 variables are seen."""
        return self.required_pi() * self.response

    def required_pi(self) -> Node:
        if self.pi is None and self.cuts:
            raise InputError(
                "[design] strata: the boundaries of the cut are still open. Let `optimize` or"
                " `plan` choose them, or give them, as in at = [100, 1000]."
            )
        if self.pi is None:
            keys = [k for k in KINDS[self.kind] if k in (*SIZE_KEYS, "psus", "draws", "draw_rate")]
            raise InputError(
                f"[design]: the sampling rate is missing. Give one of {', '.join(keys)};"
                " or let `optimize` or `plan` choose it."
            )
        return self.pi
