"""The built-in problems. Each uses only what a user's own problem can use."""
