"""Where a fibre lies on the ground. docs/route.md describes the file and its rules."""
