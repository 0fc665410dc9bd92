/* log.h: lines for the operator, from any thread. Control characters are escaped. */
#pragma once

#include "base/util.h"

/* As syslog numbers them. */
enum log_level {
    LEVEL_FATAL = 2,
    LEVEL_ERROR = 3,
    LEVEL_WARNING = 4,
    LEVEL_INFO = 6,
};

struct log_line {
    enum log_level level;
    const char *node, *event; /* each is empty if the line has none */
    const char *text;
};

/* The node's name, unless it is empty, comes before the text. */
void log_about(enum log_level level, const char *node, const char *format, ...) PRINTF(3);

#define log_info(...) log_about(LEVEL_INFO, "", __VA_ARGS__)
#define log_warning(...) log_about(LEVEL_WARNING, "", __VA_ARGS__)
#define log_error(...) log_about(LEVEL_ERROR, "", __VA_ARGS__)
_Noreturn void log_fatal(const char *format, ...) PRINTF(1);

/* Logs an event, but only to a log that has fields, such as the journal. */
void log_event(const struct log_line *line);

/* Starts a thread that writes the log from now on. A stuck reader of the log, which may be waiting
 * for one of our own volumes, then cannot stop I/O. Without `send`, lines go to standard error.
 * Warnings and errors that differ only in their numbers get a burst, and then one a second. */
void log_start_writer(void (*send)(const struct log_line *line));

/* Waits up to a second for the writer. */
void log_drain(void);

/* For a signal handler: drains, and then writes the line itself. */
void log_last_words(const struct log_line *line);

/* Lets a burst of one kind of line through, then one a second. */
struct log_limit {
    uint64_t full_at;
};
bool log_limit_allows(struct log_limit *limit, uint64_t now_ns);
