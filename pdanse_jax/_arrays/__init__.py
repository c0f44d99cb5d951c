"""Between users' arrays and the core's."""
