"""The compiled algorithms. They see only U and V, and trust their arguments."""
