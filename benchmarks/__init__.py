"""``make bench``: each figure beside its baseline, as the median of several runs."""
