"""ray job submit -- python jobs/step2.py [CONFIG] [key=value ...]"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("step2")
