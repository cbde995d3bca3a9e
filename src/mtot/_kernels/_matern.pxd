# The Matérn 5/2 covariance as a function of the squared distance, in a form that vectorises.

from libc.math cimport fabs


cdef extern from *:
    """
    #include <math.h>
    #include <stdint.h>
    #include <string.h>

    /* exp(-r) for r >= 0, to rounding. The C library's is a call, which stops vectorisation. */
    static inline double mtot_exp_negative(double r) {
        const double shifter = 6755399441055744.0;  /* 1.5 * 2^52 rounds a sum to an integer */
        double shifted = shifter - r * 1.4426950408889634, k = shifted - shifter, scale;
        double x = (-r - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10;
        double sum = 1.0 / 479001600;
        uint64_t bits;
        sum = (((sum * x + 1.0 / 39916800) * x + 1.0 / 3628800) * x + 1.0 / 362880) * x;
        sum = ((((sum + 1.0 / 40320) * x + 1.0 / 5040) * x + 1.0 / 720) * x + 1.0 / 120) * x;
        sum = ((((sum + 1.0 / 24) * x + 1.0 / 6) * x + 0.5) * x + 1.0) * x + 1.0;
        memcpy(&bits, &shifted, 8);
        bits = (bits + 1023) << 52;  /* 2^k */
        memcpy(&scale, &bits, 8);
        return sum * scale;
    }

    /* Rounding may make a square slightly negative. Beyond the cap, the covariance is below 1e-80;
       it keeps later products clear of the slow subnormal numbers. NaN stays NaN. */
    static inline double mtot_scaled_distance(double squared) {
        double r = sqrt(5 * fabs(squared));
        return r > 200 ? 200 : r;
    }
    """
    double exp_negative "mtot_exp_negative"(double r) noexcept nogil
    double scaled_distance "mtot_scaled_distance"(double squared) noexcept nogil


cdef inline double matern(double squared) noexcept nogil:
    """(1 + r + r² / 3) exp(-r), for r = sqrt(5 squared): Rasmussen and Williams, eq. 4.17."""
    cdef double r = scaled_distance(squared)
    return (1 + r + r * r * (1.0 / 3)) * exp_negative(r)


cdef inline double gaussian(double squared) noexcept nogil:
    """exp(-squared / 2), which is the Matérn covariance in the limit of infinite smoothness."""
    return exp_negative(200 if squared > 400 else 0.5 * fabs(squared))
