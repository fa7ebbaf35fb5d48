"""The parts of `benchmark.py`. Each checks that its contenders agree before it times them."""
