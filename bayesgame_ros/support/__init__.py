"""Small services that every layer may use: the cache, files, text, colours and progress."""
