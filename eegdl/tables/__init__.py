"""From finished runs to a paper's tables."""
