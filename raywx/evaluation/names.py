"""The keys of the scores and methods in scores.json, and their labels for readers."""

ERRORS = ("bulk", "tails", "seasons", "spectrum", "propagation")
SCORES = (*ERRORS, "kept")
STAGES = ("debiased", "full")
EQM_ROWS = ("eqm_annual", "eqm_seasonal")

# A row of a table is a method, such as the raw GCM or a baseline.
ROW_LABELS = {
    "gcm": "raw GCM",
    "eqm_annual": "EQM, annual",
    "eqm_seasonal": "EQM, seasonal",
    "qdm": "QDM, seasonal",
    "mbcn": "MBCn",
    "raywx": "raywx",
    "floor": "sampling floor",
    "reference": "reference",
    "debiased": "raywx, debiased",
    "coarse": "coarse input",
    "ridge": "ridge regression",
    "mean": "raywx, no noise",
    "ensemble": "raywx, ensemble",
}
STAGE_LABELS = {"debiased": "Debiased output (Step 1)", "full": "Full output (Steps 1 and 2)"}
BASELINE_LABELS = {"gcm": "the raw GCM", "eqm": "quantile mapping (EQM)"}
SCORE_LABELS = {**{score: score for score in ERRORS}, "kept": "GCM correlation"}
OUTCOME_LABELS = {"better": "better", "worse": "worse", "cannot tell": "inconclusive"}
SCORE_MEANINGS = {
    "bulk": "everyday values: quantiles 0.1 to 0.9",
    "tails": "extremes: the outer 1% and 0.5% on each side",
    "seasons": "the mean of each quarter of the year",
    "spectrum": "how fast the weather changes",
    "propagation": "how weather systems extend and travel",
    "kept": "correlation in time with the raw GCM; not an error",
}
# Each measure of rain, with its label and its unit.
RAIN_MEASURES = {
    "wet_days": ("wet days", "share of days"),
    "intensity": ("a wet day's rain", "mm"),
    "heavy": ("99th percentile", "mm a day"),
    "wet_spell": ("mean wet spell", "days"),
    "dry_spell": ("mean dry spell", "days"),
}
