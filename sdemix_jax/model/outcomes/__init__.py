"""What is seen of the state: measured values, and events."""
