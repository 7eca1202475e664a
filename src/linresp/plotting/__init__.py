"""The style of every figure, and the plot of one result."""
