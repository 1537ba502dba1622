"""The public fits, and the functions that make them."""
