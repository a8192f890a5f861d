"""C-OTDR packets over UDP and serial, put back together into rows."""
