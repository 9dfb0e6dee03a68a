"""Expressions: from text to a graph, and back."""
