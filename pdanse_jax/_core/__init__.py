"""The types that every layer shares, and small-matrix algebra."""
