"""Selection, estimators and the Monte Carlo check."""
