/* log.h: lines on standard error, from any thread. Control characters are escaped. */
#pragma once

#include "base/util.h"

void log_info(const char *format, ...) PRINTF(1);
void log_warning(const char *format, ...) PRINTF(1);
void log_error(const char *format, ...) PRINTF(1);
_Noreturn void log_fatal(const char *format, ...) PRINTF(1);

/* From here on a thread does the writing, so that a stuck reader of the log, which may be waiting
 * for one of our own volumes, cannot stop I/O. */
void log_start_writer(void);

/* Waits up to a second for the writer. */
void log_drain(void);

/* Lets a burst of one kind of line through, then one a second. */
struct log_limit {
    uint64_t full_at;
};
bool log_limit_allows(struct log_limit *limit, uint64_t now_ns);
