"""What shows the screens of a recording, and takes its keys: a browser or a terminal."""
