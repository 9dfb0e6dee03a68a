"""`Study`, put together from the groups of things that can be asked of one."""

import os
from pathlib import Path

from boundcalc._errors import InputError
from boundcalc._output.files import TABLE_ENDINGS, check_writable, write_whole
from boundcalc._recursion import recursing_methods
from boundcalc._study.estimation import Estimation
from boundcalc._study.overview import Overview, overview
from boundcalc._study.symbolic import Symbolic
from boundcalc._study.verbs import with_verbs
from boundcalc._symbolic.limit import TIME_LIMIT, Deadline

_NOT_HTML = (".pdf", ".doc", ".docx", ".odt", ".md", ".tex", ".toml", ".json", *TABLE_ENDINGS)


@with_verbs
@recursing_methods
class Study(Estimation, Symbolic):
    """A population, a model, targets and a design, in the words of a study file.

    `Study("study.toml")` reads a study file. Otherwise each keyword is one table of such a file:
    `phase1` and `phase2` declare the variables known for all units and for the sample, `target`
    what is to be estimated, `model` what is assumed, and `design` how the sample is drawn.

    An expression is text, a number or a SymPy expression. `frame` is a path, a pandas, polars or
    Arrow table, or the keys that a study file would hold. `rules` maps a variable to a quadrature
    scheme with `points` and `weights`. A study never changes: `set` and `replace` return a new one.

    >>> study = Study(
    ...     phase1={"X": "Normal(0, 1)"},
    ...     phase2={"Y": {"mean": "2*X", "variance": 1}},
    ...     target={"mu": "E[Y]"},
    ...     design={"kind": "srswor", "fraction": 0.1},
    ... )
    >>> study.bounds().sigma_sp.round(6)
    array([[14.]])
    """

    def run(self, *, reps: int = 400, seed: int = 1, progress: bool = False) -> Overview:
        """The bounds, the optimal design, the plan if there is one, and a Monte Carlo check.

        The check has `reps` repetitions of the oracle estimator; 0 leaves it out. `seed` fixes
        them, and `progress` shows a progress bar. The result is an `Overview`.

        >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
        ...               design={"kind": "srswor", "fraction": 0.1}, size=1000)
        >>> study.run(reps=0).bounds.sigma_sp.round(6)
        array([[40.]])
        """
        return overview(self, reps, seed, progress)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        reps: int = 400,
        seed: int = 1,
        time_limit: float = TIME_LIMIT,
        progress: bool = False,
    ) -> Overview:
        """Write what `run` finds, with plots and the derivation, as one self-contained HTML page.

        `path` is the file to write, and `time_limit` the seconds allowed for the formulas. The
        other arguments and the result are those of `run`. Example: `study.report("survey.html")`.
        """
        from boundcalc._study.report import report_of

        seconds = Deadline(time_limit).seconds
        check_writable(Path(path), inputs=self._inputs())
        if (ending := Path(path).suffix.lower()) in _NOT_HTML:
            raise InputError(f"The report is an HTML page, so its name cannot end in {ending}.")
        results = self.run(reps=reps, seed=seed, progress=progress)
        write_whole(Path(path), report_of(self, results, seconds), inputs=self._inputs())
        return results
