"""What an operator can do to a running site, through any door. See docs/guides/respond.md."""
