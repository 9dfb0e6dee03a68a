"""Gradients, projections and the solver."""
