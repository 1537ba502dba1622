"""What the user states: the equation, the ready-made ones, and simulation."""
