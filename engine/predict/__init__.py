"""The joint distribution at new places and times."""
