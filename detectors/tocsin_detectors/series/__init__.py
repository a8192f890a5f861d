"""What the prediction, Markov and entropy detectors share: all but their statistics."""
