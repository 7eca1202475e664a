"""From a model and a goal to a plan, by short runs that only decide."""
