"""Finding the modes, giving each its walkers, and weighing them."""
