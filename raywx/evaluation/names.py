"""The names of scores and rows, and how people read them. Imports nothing."""

ERRORS = ("bulk", "tails", "seasons", "spectrum", "propagation")
SCORES = (*ERRORS, "kept")
STAGES = ("debiased", "full")
EQM_ROWS = ("eqm_annual", "eqm_seasonal")

ROW_LABELS = {
    "gcm": "raw GCM",
    "eqm_annual": "EQM, annual",
    "eqm_seasonal": "EQM, seasonal",
    "qdm": "QDM, seasonal",
    "mbcn": "MBCn",
    "raywx": "raywx",
    "floor": "floor",
    "reference": "reference",
    "debiased": "raywx, debiased",
    "coarse": "coarse input",
    "ridge": "ridge",
    "mean": "raywx, no noise",
    "ensemble": "raywx, ensemble",
}
STAGE_LABELS = {"debiased": "Debiased output (Step 1)", "full": "Full output (Steps 1 and 2)"}
RIVAL_LABELS = {"gcm": "the raw GCM", "eqm": "quantile mapping (EQM)"}
SCORE_MEANINGS = {
    "bulk": "everyday values: quantiles 0.1 to 0.9",
    "tails": "extremes: the outer 1% and 0.5% on each side",
    "seasons": "the mean of each quarter of the year",
    "spectrum": "how fast the weather changes",
    "propagation": "how weather systems extend and travel",
    "kept": "correlation in time with the raw GCM; not an error",
}
