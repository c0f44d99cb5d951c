"""What runs inside the worker processes.

A job is a function that sets its work up and returns a `Turn`, which does the work once.
"""
