"""Settings: their schema, loading, and which of them the user gave."""
