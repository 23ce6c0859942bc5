"""What each case measures, and the tables that show it."""
