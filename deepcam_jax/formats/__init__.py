"""Image files: reading, writing and what they say of their pixels. Knows nothing of models."""
