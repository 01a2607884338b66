"""ray job submit -- python jobs/catalogue.py [CONFIG] [key=value ...]

The work is done by `CatalogueStage` in raywx/pipeline/catalogue/stage.py.
"""

from raywx.cli.jobs import job

if __name__ == "__main__":
    job("catalogue")
