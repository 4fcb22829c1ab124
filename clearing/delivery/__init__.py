"""What happens to awards after the clearing.

`outages` lowers awards to what still stands. `pay` lowers a statement for outages and failures.
`standing` adds up what stands in each period, `cover` judges that, and `top_ups` writes the terms
of an auction for what is missing.

`readings` holds recorded frequency and meter readings. From the frequency, `setpoints` finds what
a product is asked for, and `band` what it may give. `scoring` judges a meter against that band,
and `band_chart` thins both for a chart. `deductions` puts scores and pay together, as `assess`.
"""
