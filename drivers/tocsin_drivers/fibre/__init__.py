"""Fibre: Tocsin's packets over UDP and serial, and interrogators' own streams and files."""
