"""Telling modes apart, weighing them, and sharing the draws among them."""
