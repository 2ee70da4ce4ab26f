"""The `budget` command's work. The formula itself is in `sealpop.engines.liu_west.budget`.

- `finding` applies it to a job, and `drifting` gives it the posterior of a filter that smooths or weighs wrongly;
- `feedback` allows for what it leaves out, and `measured` is the brute force that checks it;
- `tuning` tries many settings, and `result` and `tuned` put the answers in words.
"""
