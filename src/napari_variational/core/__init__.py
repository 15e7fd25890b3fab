"""What every job shares: its declaration and plan, the loop over items, and tiles."""
