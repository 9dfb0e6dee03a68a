"""Designs with one sample size for each stratum."""
