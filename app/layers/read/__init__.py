"""Files to layers. `files.read_layer` is the way in, and `survey` shows how a file was understood."""
