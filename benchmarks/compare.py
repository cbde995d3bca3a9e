"""mtot's speed beside its peers', each pair timed in the same run, with the answers checked."""

from benchmarks import compare_fits, compare_kernels
from benchmarks.timing import run_tables

if __name__ == "__main__":
    run_tables(compare_kernels.TABLES | compare_fits.TABLES, __doc__)
