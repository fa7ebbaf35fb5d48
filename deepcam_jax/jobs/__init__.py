"""From files to files: folders, resuming and clusters, for the commands and for Python."""
