"""The need for volumes that the operator states: minimums, maximums and steps."""
