"""Plots, and the page of a report."""
