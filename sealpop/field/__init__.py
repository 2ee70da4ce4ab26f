"""Where the population model's inputs come from: birth curves, trends and resightings of marked animals."""
