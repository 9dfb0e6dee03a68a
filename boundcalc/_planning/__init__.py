"""Optimal designs, allocations and sample sizes."""
