"""What the runs are, and what they tell with no model: histograms, reweighting, counted passages and the flux."""
