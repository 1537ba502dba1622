"""One path's likelihood, given all its parameters: Euler sums, or a filter."""
