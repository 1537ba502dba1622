"""How the state moves: SDEs, curves, and several side by side."""
