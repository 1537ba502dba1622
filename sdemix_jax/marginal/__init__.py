"""A subject's likelihood: the filter, its sites, the integral over effects, and its factors."""
