"""What the user states: the parts of a model, the options that choose them, and simulation."""
