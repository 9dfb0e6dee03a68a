"""Closed forms, derivations and claims."""

from boundcalc._study.base import StudyBase


class Symbolic(StudyBase):
    pass
