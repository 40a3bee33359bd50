"""Run folders, plots and the report page."""
