/* log.c: a bounded queue of lines in front of standard error. */
#include "base/log.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "base/fs.h"

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t filled;
    bool has_writer;
    size_t used;
    unsigned dropped;
    char text[64 * KIB];
} queue = {.mutex = PTHREAD_MUTEX_INITIALIZER, .filled = PTHREAD_COND_INITIALIZER};

static void *write_lines(void *unused)
{
    pthread_mutex_lock(&queue.mutex);
    for (;;) {
        while (!queue.used)
            pthread_cond_wait(&queue.filled, &queue.mutex);
        size_t length = queue.used;
        unsigned dropped = queue.dropped;

        queue.dropped = 0;
        pthread_mutex_unlock(&queue.mutex);
        write_all(STDERR_FILENO, queue.text, length);
        if (dropped)
            dprintf(STDERR_FILENO, "warning: %u log lines were dropped\n", dropped);
        pthread_mutex_lock(&queue.mutex);
        queue.used -= length;
        memmove(queue.text, queue.text + length, queue.used);
    }
    return unused;
}

static void log_line(const char *level, const char *format, va_list arguments)
{
    struct error message;
    char line[sizeof(message.text) + 16];

    error_vformat(&message, format, arguments);
    size_t length = (size_t)snprintf(line, sizeof(line), "%s%s\n", level, message.text);

    pthread_mutex_lock(&queue.mutex);
    if (!queue.has_writer) {
        write_all(STDERR_FILENO, line, length);
    } else if (length > sizeof(queue.text) - queue.used) {
        queue.dropped++;
    } else {
        memcpy(queue.text + queue.used, line, length);
        queue.used += length;
        pthread_cond_signal(&queue.filled);
    }
    pthread_mutex_unlock(&queue.mutex);
}

#define LOG_ARGUMENTS(level)                                                                       \
    va_list arguments;                                                                             \
    va_start(arguments, format);                                                                   \
    log_line(level, format, arguments);                                                            \
    va_end(arguments)

void log_info(const char *format, ...)
{
    LOG_ARGUMENTS("");
}

void log_warning(const char *format, ...)
{
    LOG_ARGUMENTS("warning: ");
}

void log_error(const char *format, ...)
{
    LOG_ARGUMENTS("error: ");
}

void log_fatal(const char *format, ...)
{
    LOG_ARGUMENTS("fatal: ");
    log_drain();
    abort();
}

void log_start_writer(void)
{
    pthread_t thread;

    queue.has_writer = pthread_create(&thread, NULL, write_lines, NULL) == 0;
    if (queue.has_writer)
        pthread_detach(thread);
}

void log_drain(void)
{
    for (int waited_ms = 0; waited_ms < 1000; waited_ms++) {
        pthread_mutex_lock(&queue.mutex);
        bool is_empty = !queue.used;
        pthread_mutex_unlock(&queue.mutex);
        if (is_empty)
            return;
        usleep(1000);
    }
}

bool log_limit_allows(struct log_limit *limit, uint64_t now_ns)
{
    const uint64_t interval = 1000000000, burst = 10;

    if (limit->full_at >= now_ns + burst * interval)
        return false;
    limit->full_at = max_u64(limit->full_at, now_ns) + interval;
    return true;
}
