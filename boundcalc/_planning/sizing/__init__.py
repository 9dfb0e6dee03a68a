"""The least sample that reaches a stated precision."""
