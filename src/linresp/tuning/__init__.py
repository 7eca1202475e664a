"""Pilot runs, and the plan that follows from them."""
