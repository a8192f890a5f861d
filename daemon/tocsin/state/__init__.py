"""What Tocsin keeps in `state_dir`."""
