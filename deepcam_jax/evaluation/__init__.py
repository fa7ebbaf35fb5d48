"""Scores a model against true images."""
