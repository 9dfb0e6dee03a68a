"""Variables whose conditional mean and variance are fitted from a pilot."""
