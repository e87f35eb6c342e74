"""From a study file, through a plan of tasks on Dask, to stored rows."""
