"""The need to keep frequency within its limits after any credible loss."""
