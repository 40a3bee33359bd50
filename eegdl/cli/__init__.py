"""Provides the command line, which only parses and prints."""
