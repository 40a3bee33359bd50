"""Settings: their schema, loading, and the translation of the first release's keys."""
