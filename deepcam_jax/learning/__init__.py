"""How a DeepCAM is made: layer by layer, by fine-tuning, and in sweeps."""
