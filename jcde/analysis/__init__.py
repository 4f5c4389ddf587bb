"""What can be learnt of a problem after a solve."""
