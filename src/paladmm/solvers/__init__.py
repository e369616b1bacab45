"""`Iteration` and the paper's algorithms; store, replay and exact; the loop for any solver."""
