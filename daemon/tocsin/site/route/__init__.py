"""Where a fibre lies on the ground. docs/guides/fence.md describes the file."""
