"""Deconvolution: the denoiser, and then Richardson-Lucy, in tiles that overlap."""
