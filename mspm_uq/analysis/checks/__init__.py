"""Results set against each other: two solvers, two samples, or several scenarios."""
