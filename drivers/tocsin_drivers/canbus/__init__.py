"""CAN: frames from a bus or a log, decoded by a DBC and lined up on one time grid."""
