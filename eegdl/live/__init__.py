"""Live signals: their sources, decoding them, and recording them with cues and feedback."""
