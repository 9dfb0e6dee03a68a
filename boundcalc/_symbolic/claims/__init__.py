"""Verdicts on formulas that are claimed to be influence functions or bounds."""
