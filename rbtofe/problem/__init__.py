"""The problem file: reading, checking, and building the model it describes."""
