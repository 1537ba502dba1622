"""What was recorded: `Paths`, their `Rows`, and the reading of files."""
