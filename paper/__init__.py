"""The experiments of Chiba and Morikawa, rerun through the public API of boundcalc."""
