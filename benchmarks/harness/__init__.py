"""Processes, records and the table. Nothing here loads a numerical library."""
