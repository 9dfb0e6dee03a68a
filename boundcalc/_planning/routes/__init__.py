"""The routes to the optimal inclusion probability π*, and the choice among them."""
