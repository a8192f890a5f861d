"""The commands' options and help. Each imports its work only when it is run, to start quickly."""
