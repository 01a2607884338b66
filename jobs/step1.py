"""ray job submit -- python jobs/step1.py [CONFIG] [key=value ...]"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("step1")
