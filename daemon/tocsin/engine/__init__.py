"""Blocks in, events out. Synchronous, and aware of no time but the data's."""
