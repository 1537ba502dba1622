"""What subjects share and its errors, and the way from paths to `Statistics`."""
