"""ray job submit -- python jobs/tune.py [CONFIG] [key=value ...]

The work is done by `tune` in raywx/tuning/tune.py.
"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("tune")
