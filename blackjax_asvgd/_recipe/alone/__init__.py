"""Methods that move a whole cloud alone: the adaptive kernel, and its peers."""
