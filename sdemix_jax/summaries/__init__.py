"""From paths to `Statistics`: each subject as one Gaussian factor, or as a few."""
