"""The command line. Commands import the numerical stack only once they run."""
