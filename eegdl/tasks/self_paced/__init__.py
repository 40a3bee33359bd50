"""Implements the self-paced task, in which a model gives commands at any time, without cues."""
