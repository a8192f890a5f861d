"""The site file: what it may say, and what each part builds."""
