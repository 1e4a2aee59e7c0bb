"""What each player does: GMM with instruments, and model averaging over delays and habits."""
