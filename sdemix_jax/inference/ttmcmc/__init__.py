"""The transdimensional sampler: a target, a list of moves and one kernel."""
