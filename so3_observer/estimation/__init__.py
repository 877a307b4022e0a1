"""SO(3) maths, the observer and Theorem 1."""
