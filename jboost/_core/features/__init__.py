"""The scaling and binning of raw features, for streams and for whole tables."""
