"""The general route to π*: the model's unknown functions are expanded in a spline sieve."""
