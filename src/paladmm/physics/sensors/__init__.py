"""Several measurements of one signal, and their readings as one row."""
