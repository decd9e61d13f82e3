"""Models for the association of pairs, and the counts of pairs that they are fitted to."""
