"""The Python interface. Its names are imported from `tocsin` itself."""
