"""Turns the names that a user gives into open recordings: finds the files, and reads what their names say."""
