"""The loop that each peer runs in its own environment: a JSON request in, a JSON answer out.

A request has `counts` (year, region), `theta`, `size` (particles), and `jointly`: whether to filter all
regions as one state, or each on its own and add the log likelihoods, which is far less noisy.
"""

import json
import sys
import time


def serve(log_likelihood):
    for line in sys.stdin:
        request = json.loads(line)
        started = time.perf_counter()
        value = float(log_likelihood(**request))
        print(json.dumps({"log_likelihood": value, "seconds": time.perf_counter() - started}), flush=True)
