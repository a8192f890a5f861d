"""CAN: frames from a bus or a log, decoded by a DBC and lined up on one time grid."""

WRITTEN_SUFFIXES = (".log", ".asc", ".blf", ".trc", ".csv")
LOG_SUFFIXES = (*WRITTEN_SUFFIXES, ".mf4", ".db")  # the last two can only be read
