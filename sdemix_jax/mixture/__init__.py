"""Statistics, mixtures, priors and the likelihood that joins them."""
