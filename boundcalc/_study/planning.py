"""Choosing a design and a sample size."""

from boundcalc._study.base import StudyBase


class Planning(StudyBase):
    pass
