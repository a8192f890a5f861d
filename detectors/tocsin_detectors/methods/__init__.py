"""The published methods. Each holds its own mathematics, and none of the life cycle."""
