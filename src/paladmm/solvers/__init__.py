"""The paper: its step, its schedules, its two passes and Theorem 1; and the loop for any solver."""
