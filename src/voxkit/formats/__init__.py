"""One module for each file format. `registry` picks the module; a module imports its library only when it is picked."""
