"""Maximum likelihood: the search, and the uncertainty around its result."""
