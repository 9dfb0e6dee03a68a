"""A study as a design problem on finitely many cells: strata, rows or quadrature nodes."""
