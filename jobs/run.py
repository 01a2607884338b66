"""ray job submit -- python jobs/run.py [CONFIG] [key=value ...]"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("run")
