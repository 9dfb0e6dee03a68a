"""What every verb of a study does besides its own work."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from boundcalc._output.result import Result
from boundcalc._progress import progress

T = TypeVar("T")

_VERBS = {
    "bounds": "Working out the bounds",
    "optimize": "Finding the optimal design",
    "plan": "Planning",
    "sweep": "Sweeping",
    "simulate": "Simulating",
    "draw": "Drawing the sample",
    "estimate": "Estimating",
    "derive": "Deriving",
    "exact": "Finding closed forms",
    "check": "Checking the claims",
    "run": "Running the study",
    "report": "Writing the report",
}


def with_verbs(cls: type[T]) -> type[T]:
    """Make each verb show its progress, and tell its result which files no export may replace."""
    for name, activity in _VERBS.items():
        setattr(cls, name, _verb(getattr(cls, name), activity))
    return cls


def _verb(method: Callable[..., Any], activity: str) -> Callable[..., Any]:
    @wraps(method)
    def call(study: Any, *args: Any, **options: Any) -> Any:
        with progress(activity):
            result = method(study, *args, **options)
        if isinstance(result, Result):
            vars(result)["_study_files"] = study._inputs()
        return result

    return call
