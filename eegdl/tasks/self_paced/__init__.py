"""The self-paced task: commands at any time, without cues."""
