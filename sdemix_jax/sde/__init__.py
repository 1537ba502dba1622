"""SDEs, their simulation, and the reduction of paths to statistics."""
