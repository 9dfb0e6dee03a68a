"""`Study`, put together from the groups of things that can be asked of one."""

from boundcalc._study.overview import Overview, overview
from boundcalc._study.planning import Planning
from boundcalc._study.sampling import Sampling
from boundcalc._study.symbolic import Symbolic


class Study(Planning, Sampling, Symbolic):
    """A population, a model, targets and a design, in the words of a study file.

    An expression is text, a number or a SymPy expression. `frame` is a path, a DataFrame, or the
    table that a study file would hold. `rules` maps a variable to a quadrature scheme with
    `points` and `weights`. A study never changes: `set` and `replace` return a new one.
    """

    def run(self, *, reps: int = 400, seed: int = 1, progress: bool = False) -> Overview:
        """The bounds, the optimal design, the plan if there is one, and a Monte Carlo check.

        The check has `reps` repetitions of the oracle; 0 leaves it out.
        """
        return overview(self, reps, seed, progress)
