"""The `fit_*` drivers and the results they return."""
