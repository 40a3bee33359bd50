"""Names the codes with which `eegdl` exits, other than 0 for success."""

EXIT_MISTAKE = 2  # in a file, a flag or a setting
EXIT_INTERRUPTED = 130  # as a shell reports Ctrl-C
