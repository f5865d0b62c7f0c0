"""The default solver: a lean first pass, and rescue strategies for the games that it leaves."""
