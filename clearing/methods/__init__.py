"""The steps of a clearing, and the formulations that it may be solved by."""
