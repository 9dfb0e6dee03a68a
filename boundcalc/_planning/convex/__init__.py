"""The design problem on finitely many cells: its solvers and its duality gap."""
