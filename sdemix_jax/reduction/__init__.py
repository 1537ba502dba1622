"""From paths to `Statistics`: sums, filters, shared parameters and checks of the model."""
