"""Arrays that a Python caller already holds."""
