"""Tests anyone's algorithm against the exact answer. docs/validate.md explains the method.

- `stress` makes the data sets that reach the usual bugs;
- `answers` has the filters that find each one's exact answer, and `reference` asks for what is needed;
- `statistics` lays that out as one list, which each run of the algorithm also fills in, through `calling`;
- `sequential` holds batches of runs against it, each with more work than the last, until the matter is settled;
- `locating` says where a failure begins, and `causes` which planted bug gives the same errors;
- `procedure` does all of this in turn, and `result` puts it into words.
"""
