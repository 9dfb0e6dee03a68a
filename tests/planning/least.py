"""How a design from the sieve is held against an optimum that is known independently."""


def assert_near_least(best, least, slack=0.0, gap=1e-3):
    """`slack` is the relative error of `least` itself."""
    excess = best.criterion / least - 1
    beside_the_gap = best.rel_error - best.gap + slack
    assert -beside_the_gap <= excess <= best.gap + beside_the_gap
    assert best.gap <= gap and abs(excess) <= gap + slack and best.rel_error < 1e-2
