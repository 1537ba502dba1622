"""The saved file: its container and its schema."""
