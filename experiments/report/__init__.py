"""The rows of the tables in docs/, made from the stored results."""
