"""How `auto` adapts to a network: its likelihood, and each choice that it makes."""
