"""Choosing the boundaries of size classes together with the allocation."""
