"""The choices that need a look at a log, and the checks of its fit. These run in NumPy, in an eager call."""
