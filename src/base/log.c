/* log.c: a bounded queue of lines in front of standard error or the journal. */
#include "base/log.h"

#include <ctype.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "base/command.h"
#include "base/fs.h"
#include "base/text.h"

#define KINDS 64

struct kind {
    uint64_t hash, held_back;
    struct log_limit limit;
};

static void write_to_stderr(const struct log_line *line)
{
    char text[sizeof(struct error) + 16];
    int length = snprintf(text, sizeof(text), "%s%s\n",
                          line->level == LEVEL_FATAL     ? "fatal: "
                          : line->level == LEVEL_ERROR   ? "error: "
                          : line->level == LEVEL_WARNING ? "warning: "
                                                         : "",
                          line->text);

    write_all(STDERR_FILENO, text, min_u64((uint64_t)length, sizeof(text) - 1));
}

/* A line is stored as its level, and then its three strings. */
static struct {
    pthread_mutex_t mutex;
    pthread_cond_t filled, written;
    void (*send)(const struct log_line *line);
    bool has_writer;
    size_t used;
    unsigned dropped;
    struct kind kinds[KINDS];
    char text[64 * KIB];
} queue = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_COND_INITIALIZER,
           write_to_stderr};

static void send_stored(const char *at, const char *end)
{
    while (at < end) {
        struct log_line line = {(enum log_level)(*at), at + 1};

        line.event = line.node + strlen(line.node) + 1;
        line.text = line.event + strlen(line.event) + 1;
        at = line.text + strlen(line.text) + 1;
        queue.send(&line);
    }
}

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
        send_stored(queue.text, queue.text + length);
        if (dropped)
            queue.send(&(struct log_line){LEVEL_WARNING, "", "",
                                          format_line("%u log lines were dropped", dropped).text});
        pthread_mutex_lock(&queue.mutex);
        queue.used -= length;
        memmove(queue.text, queue.text + length, queue.used);
        pthread_cond_broadcast(&queue.written);
    }
    return unused;
}

static void submit(const struct log_line *line)
{
    size_t length = strlen(line->node) + strlen(line->event) + strlen(line->text) + 4;

    pthread_mutex_lock(&queue.mutex);
    if (!queue.has_writer) {
        queue.send(line);
    } else if (length > sizeof(queue.text) - queue.used) {
        queue.dropped++;
    } else {
        char *at = queue.text + queue.used;

        *at++ = (char)line->level;
        stpcpy(stpcpy(stpcpy(at, line->node) + 1, line->event) + 1, line->text);
        queue.used += length;
        pthread_cond_signal(&queue.filled);
    }
    pthread_mutex_unlock(&queue.mutex);
}

/* Limits the rate of similar lines. The next line that passes says how many were held back. */
static bool is_let_through(const char *node, struct error *message)
{
    uint64_t hash = hash_text(0, node), held_back = 0;

    for (const char *at = message->text; *at; at++)
        hash = isdigit((uint8_t)*at) ? hash : hash_number(hash, (uint8_t)*at);

    struct kind *kind = &queue.kinds[hash % KINDS];
    pthread_mutex_lock(&queue.mutex);
    if (kind->hash != hash)
        *kind = (struct kind){hash};

    bool passes = !queue.has_writer || log_limit_allows(&kind->limit, monotonic_now());
    held_back = passes ? kind->held_back : 0;
    kind->held_back = passes ? 0 : kind->held_back + 1;
    pthread_mutex_unlock(&queue.mutex);
    if (held_back)
        error_format(message, "%s (after %ju more like it)", message->text, (uintmax_t)held_back);
    return passes;
}

void log_about(enum log_level level, const char *node, const char *format, ...)
{
    struct error message;

    ERROR_FROM_ARGUMENTS(&message, format);
    if (*node)
        error_prefix(&message, "%s", node);
    commands_complete(&message);
    if ((level != LEVEL_ERROR && level != LEVEL_WARNING) || is_let_through(node, &message))
        submit(&(struct log_line){level, node, "", message.text});
}

void log_fatal(const char *format, ...)
{
    struct error message;

    ERROR_FROM_ARGUMENTS(&message, format);
    log_about(LEVEL_FATAL, "", "%s", message.text);
    log_drain();
    abort();
}

void log_event(const struct log_line *line)
{
    if (queue.send != write_to_stderr)
        submit(line);
}

void log_start_writer(void (*send)(const struct log_line *line))
{
    queue.send = send ? send : queue.send;
    queue.has_writer = thread_start(write_lines);
}

/* The wait for the mutex has a deadline too, since the caller may have crashed while holding it. */
void log_drain(void)
{
    struct timespec deadline;

    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec++;
    if (pthread_mutex_timedlock(&queue.mutex, &deadline) != 0)
        return;
    while (queue.used && pthread_cond_timedwait(&queue.written, &queue.mutex, &deadline) == 0)
        continue;
    pthread_mutex_unlock(&queue.mutex);
}

void log_last_words(const struct log_line *line)
{
    log_drain();
    queue.send(line);
}

bool log_limit_allows(struct log_limit *limit, uint64_t now_ns)
{
    const uint64_t interval = 1000000000, burst = 10;

    if (limit->full_at >= now_ns + burst * interval)
        return false;
    limit->full_at = max_u64(limit->full_at, now_ns) + interval;
    return true;
}
