"""NUTS at a fixed number of components: the model, and the loop that runs it."""
