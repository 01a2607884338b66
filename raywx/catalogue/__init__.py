"""Storm catalogues: events, footprints and annual maxima, and the risk figures made from them.

Nothing here needs Ray. `raywx.pipeline.catalogue` is the stage that fills a catalogue.
"""
