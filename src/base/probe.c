/* probe.c: a lookup cannot be cancelled, so it runs on a thread that can be left behind. */
#include "base/backing.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <time.h>

#include "base/list.h"
#include "base/text.h"

#define PATIENCE_SECONDS 2

struct probe {
    struct link link;
    const char *path;
    bool has_ended, is_abandoned;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t ended = PTHREAD_COND_INITIALIZER;
static struct list abandoned;

static void *look_up(void *argument)
{
    struct probe *probe = argument;

    /* Cached attributes would hide a server that has stopped. */
    statx(AT_FDCWD, probe->path, AT_STATX_FORCE_SYNC, STATX_SIZE, &(struct statx){0});
    pthread_mutex_lock(&mutex);
    probe->has_ended = true;
    if (probe->is_abandoned) {
        list_remove(&abandoned, &probe->link);
        free(probe);
    }
    pthread_cond_broadcast(&ended);
    pthread_mutex_unlock(&mutex);
    return NULL;
}

/* The caller holds the mutex. */
static bool run_probe(const char *path)
{
    struct probe *probe = must_calloc(1, sizeof(*probe));
    struct timespec deadline;
    pthread_t thread;

    probe->path = path;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    deadline.tv_sec += PATIENCE_SECONDS;
    if (pthread_create(&thread, NULL, look_up, probe) != 0) {
        free(probe);
        return true;
    }
    while (!probe->has_ended &&
           pthread_cond_clockwait(&ended, &mutex, CLOCK_MONOTONIC, &deadline) != ETIMEDOUT)
        continue;
    if (!probe->has_ended) {
        probe->is_abandoned = true;
        list_append(&abandoned, &probe->link);
        pthread_detach(thread);
        return false;
    }
    /* A thread that is still exiting holds allocator locks. The simulator forks next, and its
     * child would wait for those locks forever. */
    pthread_join(thread, NULL);
    free(probe);
    return true;
}

bool path_answers(const char *path)
{
    bool answers = true;

    path = text_intern(path);
    pthread_mutex_lock(&mutex);
    list_for_each (struct probe, probe, &abandoned)
        answers &= probe->path != path;
    answers = answers && run_probe(path);
    pthread_mutex_unlock(&mutex);
    return answers;
}

const char *unanswered_path(void)
{
    pthread_mutex_lock(&mutex);
    const struct probe *probe = list_first(&abandoned, struct probe);
    const char *path = probe ? probe->path : NULL;
    pthread_mutex_unlock(&mutex);
    return path;
}
