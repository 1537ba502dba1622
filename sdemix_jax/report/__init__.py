"""A fit in words and pictures. The numbers come from `results`."""
