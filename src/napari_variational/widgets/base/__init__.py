"""What every panel is built on: its life in a dock, its worker and its status."""
