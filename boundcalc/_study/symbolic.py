"""Closed forms, derivations and claims. SymPy is imported only when one of them is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from boundcalc._errors import InputError
from boundcalc._study.sampling import Sampling
from boundcalc._symbolic.limit import TIME_LIMIT, Deadline

if TYPE_CHECKING:
    from boundcalc._symbolic.claims.verdicts import Check
    from boundcalc._symbolic.derivation.result import Derivation
    from boundcalc._symbolic.exact import Exact


_PLANNED = "The design is still open, so the formulas are for the one that the study plans."


class Symbolic(Sampling):
    """The methods of `Study` that give formulas."""

    def exact(self, *, keep: Sequence[Any] = (), time_limit: float = TIME_LIMIT) -> Exact:
        """The bounds Σ_F, Σ_sp and Σ_fp in closed form, each checked against quadrature.

        `keep` names the parameters to leave as symbols; one that has no value is always kept.
        `time_limit` is in seconds. The result holds SymPy matrices, or None for a bound with no
        formula.

        >>> study = Study(parameters={"rho": 0.1}, phase2={"Y": "Normal(0, 2)"},
        ...               target={"mu": "E[Y]"}, design={"kind": "poisson", "pi": "rho"})
        >>> study.exact(keep=["rho"]).sigma_sp[0, 0]
        4/rho
        """
        from boundcalc._symbolic.exact import exact

        return exact(self._spec, keep, Deadline(time_limit))

    def derive(self, *, time_limit: float = TIME_LIMIT) -> Derivation:
        """The steps from the targets to their influence functions, bounds and optimal design.

        `time_limit` is in seconds. The result prints as a derivation, and holds the influence
        functions as SymPy columns. Every formula in it has been checked against quadrature.
        With no sampling rate, π stays a symbol, or else the design is the one that the study plans.

        >>> study = Study(phase1={"Y": "?"}, target={"mu": "E[Y]"})
        >>> study.derive().eif_full[0]
        Y - mu
        """
        from boundcalc._symbolic.derivation.result import derive

        try:
            return derive(self._spec, Deadline(time_limit))
        except InputError:
            if (planned := self._with_planned_design()) is None:
                raise
        derivation = derive(planned._spec, Deadline(time_limit))
        return replace(derivation, notes=(_PLANNED, *derivation.notes))

    def _with_planned_design(self) -> Symbolic | None:
        """None if the rate is declared, or the study plans no design that a table can say."""
        if not self._leaves_rate_open():
            return None
        try:
            chosen = self._chosen_design()
        except InputError:  # no budget or no size; the caller's error says what derive lacks
            return None
        return chosen if isinstance(chosen, Symbolic) else None

    def check(self, *, time_limit: float = TIME_LIMIT) -> Check:
        """A verdict on each formula in the study's `[claims]`.

        `time_limit` is the seconds allowed for proofs; 0 asks for none. The result is indexed by
        the claims' names.

        >>> study = Study(phase1={"Y": "Normal(0, 1)"}, target={"mu": "E[Y]"},
        ...               claims={"plain": {"influence": "Y - mu"}})
        >>> study.check()["plain"].verdict
        'efficient'
        """
        from boundcalc._symbolic.claims.verdicts import check

        return check(self._spec, Deadline(time_limit))
