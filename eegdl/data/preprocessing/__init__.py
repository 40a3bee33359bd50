"""Makes the changes to a signal that need no model: its rate, sway and hum."""
