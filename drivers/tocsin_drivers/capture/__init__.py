"""Captures: what live sources gave, in MCAP files. docs/captures.md describes the format."""

SUFFIX = ".mcap"
