"""One module for each value of `solver.method`."""
