"""What every method does with quiet data: buffer it, fold it, and leave disturbances out."""
