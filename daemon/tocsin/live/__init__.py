"""Live sources through the engine, on an event loop."""
