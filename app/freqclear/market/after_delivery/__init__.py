"""Assessing delivery, from the files of readings to final statements.

    uploads -> readings -> scores -> assessments -> closing -> corrections

Closed assessments make up a provider's `delivery_record`, from which `share_suggestions` come.
"""
