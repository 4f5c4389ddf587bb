"""`jcde speed device`: whether jcde is right on the default device, and how fast it is there."""
