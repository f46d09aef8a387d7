"""Where rows come from: memory, arrays, Dask, or moments that are given."""
