"""A model joined to its data, the choice of engine, and the diagnosed posterior."""
