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
    def exact(self, *, keep: Sequence[Any] = (), time_limit: float = TIME_LIMIT) -> Exact:
        """The bounds in closed form, with the parameters in `keep` left as symbols.

        A parameter that has no value is always kept. `time_limit` is in seconds.
        """
        from boundcalc._symbolic.exact import exact

        return exact(self._spec, keep, Deadline(time_limit))

    def derive(self, *, time_limit: float = TIME_LIMIT) -> Derivation:
        """The steps from the targets to the bounds and the optimal design, with their formulas."""
        from boundcalc._symbolic.derivation.result import derive

        return derive(self._spec, Deadline(time_limit))

    def check(self, *, time_limit: float = TIME_LIMIT) -> Check:
        """Judge each of the study's claims. `time_limit` is for proofs; 0 asks for none."""
        from boundcalc._symbolic.claims.verdicts import check

        return check(self._spec, Deadline(time_limit))
