"""What every entry point says of its result: whether it fits, and its status."""
