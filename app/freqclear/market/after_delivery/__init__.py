"""Assessing delivery, from the files of readings to final statements.

    uploads -> readings -> scores -> assessments -> closing -> corrections

Closed assessments make up a provider's record, from which `share_suggestions` come.
"""
