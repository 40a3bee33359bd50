"""From markers, label files and file names to classes."""
