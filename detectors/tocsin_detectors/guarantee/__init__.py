"""From a false-alarm budget and quiet scores to a threshold, and how far to trust it."""
