"""Markov models of the number of people in each zone (Meyn, Surana, Lin and Narayanan, 2009)."""
