"""The search for where the target's mass is."""
