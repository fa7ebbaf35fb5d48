"""What is stored, shown and resumed: run folders, sweeps and their hosts."""
