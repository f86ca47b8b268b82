"""Find the objects that move, with no prompt (after Lee and Chung)."""
