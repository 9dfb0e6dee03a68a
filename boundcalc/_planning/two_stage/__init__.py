"""Planning a clustered design in whole PSUs: their number by stratum, and the take."""
