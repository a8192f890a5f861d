"""Numbers that several detectors need."""

DAY_S = 86_400
MAD_TO_DEVIATION = 1.4826  # a normal standard deviation, in median absolute deviations
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall into step with no period
