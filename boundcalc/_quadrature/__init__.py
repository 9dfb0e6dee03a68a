"""Expectations as numbers, with their error."""
