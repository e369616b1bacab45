"""What the user gets: the error bars, the concerns, the report and the file."""
