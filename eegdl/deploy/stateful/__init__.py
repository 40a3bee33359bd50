"""The export that is the whole decoder: one step, from a window and a state to an answer and the next state."""
