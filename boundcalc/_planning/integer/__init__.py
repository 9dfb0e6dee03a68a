"""Allocation in whole numbers."""
