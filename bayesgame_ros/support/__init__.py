"""Small services for every layer: the cache, files, cores, BLAS, text, colours and progress."""
