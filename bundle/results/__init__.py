"""What an adjustment gives: its tables, its summary, its folder, and answers from its factor."""
