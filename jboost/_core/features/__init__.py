"""The scaling and binning of raw features.

`origins` keeps a feature's differences through float32. `scaling` standardises a stream inside a
round, `spreads` does so on the host, and `table_scaling` for a whole table. `moments` keeps all
past rows in one set of coordinates, for least squares. `ranks` bins a stream.
"""
