"""Lines of numbers, as a microcontroller prints them to a serial port or sends them by UDP."""
