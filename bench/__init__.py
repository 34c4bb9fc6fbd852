"""The timing harness and its workloads."""
