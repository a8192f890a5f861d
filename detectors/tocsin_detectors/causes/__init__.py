"""What made a disturbance along a fibre, told from physical measurements of it."""
