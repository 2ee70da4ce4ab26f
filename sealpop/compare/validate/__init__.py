"""Tests anyone's algorithm against the exact answer. docs/validate.md explains the method.

- `stress` makes the data sets that reach the usual bugs;
- `answers` has the filters that find each one's exact answer, and `reference` lays that out as a list of statistics;
- `calling` fills in the same list from each run of the algorithm;
- `sequential` holds batches of runs against it, each with more work than the last, and says where a failure begins;
- `causes` says which planted bug gives the same errors;
- `procedure` does all of this in turn, and `result` puts it into words.
"""
