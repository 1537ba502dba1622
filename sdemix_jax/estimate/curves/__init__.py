"""Learning a curve: its splines, its mean and its shapes."""
