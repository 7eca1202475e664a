"""From trajectories to responses with error bars."""
