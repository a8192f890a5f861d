"""Adaptive cyclic analysis of a fibre, after Timofeev."""
