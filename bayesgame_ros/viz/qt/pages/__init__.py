"""The window's pages. Each has a method `redraw`, which shows what a `Watcher` has received."""
