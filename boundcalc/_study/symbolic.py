"""Closed forms, derivations and claims. SymPy is imported only when one of them is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from boundcalc._study.base import StudyBase
from boundcalc._symbolic.limit import TIME_LIMIT, Deadline

if TYPE_CHECKING:
    from boundcalc._symbolic.claims.verdicts import Check
    from boundcalc._symbolic.derivation.result import Derivation
    from boundcalc._symbolic.exact import Exact


class Symbolic(StudyBase):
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

        >>> study = Study(phase1={"Y": "?"}, target={"mu": "E[Y]"})
        >>> study.derive().eif_full[0]
        Y - mu
        """
        from boundcalc._symbolic.derivation.result import derive

        return derive(self._spec, Deadline(time_limit))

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
