"""The automatic algorithm of the jobs that have a linear operator in their data term."""
