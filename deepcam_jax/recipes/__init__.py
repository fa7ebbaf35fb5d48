"""What decides a run: keys, presets, their spelling as text, and provenance."""
