"""A study as it is declared: population, model, targets and design, bound to the graph."""
