"""Simulated microscopes and cameras, from which the shipped denoiser learns."""
