"""How a measured value is distributed, given the state."""
