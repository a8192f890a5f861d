"""Every site on a broker, on one page. See docs/areas.md."""
