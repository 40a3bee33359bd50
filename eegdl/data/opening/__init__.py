"""From the names that a user gives to open recordings: finding files, and what their names say."""
