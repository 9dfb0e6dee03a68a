"""The steps from a target to its bounds."""
