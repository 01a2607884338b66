"""ray job submit -- python jobs/run.py [CONFIG] [key=value ...]

The work is done by `run` in raywx/pipeline/run.py.
"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("run")
