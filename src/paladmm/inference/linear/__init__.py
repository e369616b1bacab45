"""The linearised problem: its factorisations, its bounds and its evidence."""
