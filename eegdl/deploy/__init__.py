"""Export, the runtimes of exported files, and streaming."""
