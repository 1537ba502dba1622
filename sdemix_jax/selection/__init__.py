"""Which model to fit: the candidates, their scores, the search, and its explanation."""
