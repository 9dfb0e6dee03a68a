"""The two ways in which boundcalc refuses."""

from collections.abc import Iterable


class BoundcalcError(Exception):
    """A refusal. Its message names the key, the cause and the way out.

    It is the base of `InputError` and `NoAnswerError`. `exit_status` is that of the command.
    """

    exit_status = 2


class InputError(BoundcalcError, ValueError):
    """The study, a file or an argument is at fault, as with an unknown key or a missing column."""


class NoAnswerError(BoundcalcError, ArithmeticError):
    """The study is well formed, but no trustworthy answer exists, as with an infinite bound."""

    exit_status = 3


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists them when none is near."""
    from difflib import get_close_matches

    names = list(known)
    folded = {name.casefold(): name for name in names}
    if near := get_close_matches(word[:100].casefold(), folded, n=1, cutoff=0.6):
        return f"Did you mean '{folded[near[0]]}'?"
    if not names:
        return "None is declared."
    return f"Choose from {', '.join(names[:20])}{', …' if len(names) > 20 else '.'}"
