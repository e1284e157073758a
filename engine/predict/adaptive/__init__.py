"""What `auto` adds to a prediction: bounded inputs, a variance that adapts, and the last weeks."""
