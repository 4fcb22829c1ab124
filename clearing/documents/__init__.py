"""The market and result documents, as pydantic models. They are the only definition of both."""
