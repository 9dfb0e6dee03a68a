"""Simulating, drawing and analysing samples."""

from boundcalc._study.base import StudyBase


class Sampling(StudyBase):
    pass
