"""A detector from a plain fit and score: what prediction, Markov and entropy are built on."""
