"""Closed forms, derivations and claims."""
