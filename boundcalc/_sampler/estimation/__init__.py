"""Estimates and their standard errors, from one sample."""
