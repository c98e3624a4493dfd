"""Fit a model to a cell's log, save it, and try it on another drive."""

import packtwin

# For your own, use packtwin.read_log.
training, other = (packtwin.simulate("cell", duration_s=hours * 3600, seed=hours)[0].log for hours in (3, 1))

model = packtwin.fit([training], capacity_ah=3.0)
packtwin.save_model(model, "cell.json")
model.plot("fit_a_cell.png")

error = abs(packtwin.estimate(other, "cell.json").soc - other.soc_ref)
print(f"The mean error on the other drive is {100 * error.mean():.1f} points.")
