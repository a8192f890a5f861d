"""Which findings along a fibre are one thing, how it moves, and what made it."""
