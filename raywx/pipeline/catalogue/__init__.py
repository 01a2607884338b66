"""The catalogue stage: long GCM runs go through both steps on Ray, and only their storms are kept.

`stage` runs the phases in order: `reference` finds the thresholds, `sources` cuts the runs into
stretches of years, `stretch` simulates one of them, and `publish` joins the results.
"""
