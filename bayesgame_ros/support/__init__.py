"""Small services that every layer may use: the cache, files, cores, text, colours and progress."""
