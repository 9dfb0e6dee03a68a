"""The Monte Carlo check of the bounds."""
