"""Every option, declared once. Signatures, docstrings, validation and the command line follow from here.

To add an option, add a field to its class in one of these modules, and read it where it takes effect.
Nothing in this package may import NumPy, since ``fk --help`` loads it.
"""
