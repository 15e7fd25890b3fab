"""What runs every job: its two forms, the item loop, progress, warm starts and tiles."""
