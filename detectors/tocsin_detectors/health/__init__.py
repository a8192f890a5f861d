"""Which channels cannot be trusted, judged apart from any intrusion."""
