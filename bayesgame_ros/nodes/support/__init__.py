"""What the nodes run on: their process, executor, parameters and helper process."""
