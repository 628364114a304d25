"""The result of a search as plain data, its tables and its file."""
