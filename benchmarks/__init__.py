"""Speed beside the alternatives. `python -m benchmarks [WORD …]` runs the rows that match."""
