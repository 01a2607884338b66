"""python jobs/benchmark.py --json FILE, on this machine or as a Ray job."""

from raywx.cli.jobs import benchmark_job

if __name__ == "__main__":
    benchmark_job()
