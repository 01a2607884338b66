"""Storm scores: severity, return levels over the region, and composites with their motion.

`variables` chooses what to score and finds its thresholds, `tally` reduces a record of any length
to a few numbers a year, `composites` describes the strongest storms, and `scores` compares records.
"""
