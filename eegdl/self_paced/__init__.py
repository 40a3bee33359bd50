"""Training and scoring a decoder that gives commands without cues."""
