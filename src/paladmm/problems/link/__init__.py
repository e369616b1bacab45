"""QAM over a fiber link, in physical units."""
