"""ray job submit -- python jobs/catalogue.py [CONFIG] [key=value ...]"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("catalogue")
