"""Saving what the live sources give, and finding it again."""
