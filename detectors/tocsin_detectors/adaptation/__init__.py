"""Going on learning while watching: a record of the background, and thresholds that follow it."""
