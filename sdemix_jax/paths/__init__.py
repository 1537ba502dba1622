"""`Paths`: one time series for each subject."""
