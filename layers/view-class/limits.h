/* limits.h: the keys of a class, which views read from its section. */
#pragma once

#include <viola/layer.h>

#define CLASS_TYPE "view-class"

struct limits {
    uint64_t concurrency, cpu, cpu_time, memory, max_growth, cache;
};

#define LIMIT_KEYS                                                                                 \
    VIOLA_PARAMS(                                                                                  \
        VIOLA_NUMBER(struct limits, concurrency, "pipelines that run at once", .fallback = "4",    \
                     .minimum = 1, .maximum = 64),                                                 \
        VIOLA_NUMBER(struct limits, cpu, "percent of one core, for all its applets together",      \
                     .fallback = "200", .minimum = 1, .maximum = 100000),                          \
        VIOLA_DURATION(struct limits, cpu_time, "that a pipeline may use without progress",        \
                       .fallback = "10s", .minimum = 100 * VIOLA_MILLISECOND,                      \
                       .maximum = 3600 * VIOLA_SECOND),                                            \
        VIOLA_SIZE(struct limits, memory, "for each running applet", .fallback = "256M",           \
                   .minimum = 8 * VIOLA_MIB),                                                      \
        VIOLA_SIZE(struct limits, max_growth, "by which an applet's output may exceed the file",   \
                   .fallback = "64G", .maximum = UINT64_C(1) << 60),                               \
        VIOLA_SIZE(struct limits, cache, "of output, for all its views together",                  \
                   .fallback = "64M", .minimum = 2 * VIOLA_MIB, .maximum = 65536 * VIOLA_MIB))
