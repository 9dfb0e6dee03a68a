"""Whether each target is pathwise differentiable at the declared population."""
