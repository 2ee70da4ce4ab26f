"""The `budget` command's work. The formula itself is in `sealpop.engines.liu_west.budget`."""
