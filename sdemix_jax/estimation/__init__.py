"""The parameters that all subjects share, with the random effects integrated out."""
