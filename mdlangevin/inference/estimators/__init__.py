"""The ways to fit the dynamics with F left free. `free_fit.py` chooses among them."""
