"""Scoring a detector against labelled events."""
