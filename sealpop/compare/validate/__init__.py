"""Tests anyone's algorithm against the exact answer. docs/validate.md explains the method.

- `stress` makes the data sets that reach the usual bugs;
- `kalman` and `cloud` give each one's exact filtering means and evidence, and `features` its posterior;
- `reference` lays those out as one list of statistics, which each run of the algorithm also fills in;
- `judging` holds a batch of runs against them, and `ladder` adds particles until the matter is settled;
- `causes` says where a failure begins and what it looks like;
- `procedure` does all of this in turn, and `result` puts it into words.
"""
