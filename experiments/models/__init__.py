"""Learns the shipped models, and scores them beside their peers."""
