"""The tracker behind `paper`: Yang and Park, 2004, as published."""
