"""Figures. They use Matplotlib without pyplot, and so need no display and keep no state."""
