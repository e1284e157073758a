"""The model and its terms, one file each. `model.py` has the equation."""
