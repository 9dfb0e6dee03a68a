"""Expressions: their grammar, their graph, and its derivatives."""
