"""Evidence about each subject's effects, mixtures, and the likelihood that joins them."""
