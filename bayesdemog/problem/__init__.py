"""A model joined to its data: the dynamics at each site, and what ties the sites together."""
