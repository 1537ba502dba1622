"""Paths, and how they are read from files and frames."""
