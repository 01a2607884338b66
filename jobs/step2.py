"""ray job submit -- python jobs/step2.py [CONFIG] [key=value ...]

The work is done by `step2` in raywx/pipeline/step2.py.
"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("step2")
