"""The market and result documents. These models are their only definition."""
