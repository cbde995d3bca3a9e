cdef enum:
    TASK_FLOPS = 8000000  # a task must outweigh waking a thread: a fifth of a millisecond
