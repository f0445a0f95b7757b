"""The user's model: what it is, and how to call it."""
