"""Files and frames → tables → layout → cells → sorted points."""
