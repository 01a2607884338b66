"""ray job submit -- python jobs/step1.py [CONFIG] [key=value ...]

The work is done by `step1` in raywx/pipeline/step1.py.
"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("step1")
