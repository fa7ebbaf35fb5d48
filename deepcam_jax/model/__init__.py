"""What a DeepCAM is: its sizes, parameters, forward pass and files."""
