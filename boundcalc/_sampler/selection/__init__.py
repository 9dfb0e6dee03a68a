"""Selecting a sample from a finite population."""
